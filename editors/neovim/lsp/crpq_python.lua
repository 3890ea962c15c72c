local server = vim.g.crpq_server or "crpq-lsp"

return {
  cmd = { server, "--embedded" },
  filetypes = { "python" },
  settings = { crpq = vim.g.crpq_settings or vim.empty_dict() },
  root_dir = function(buffer, start)
    -- Most Python projects have no queries, and need not hear that the server is missing.
    if vim.fn.executable(server) == 1 then
      start(vim.fs.root(buffer, { "pyproject.toml", ".git" }))
    end
  end,
}
