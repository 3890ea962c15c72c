if vim.fn.has("nvim-0.11") == 0 then
  vim.notify_once("crpq: the language server needs Neovim 0.11 or later", vim.log.levels.WARN)
  return
end

vim.lsp.enable("crpq")
if vim.g.crpq_python ~= false then
  vim.lsp.enable("crpq_python")
end
