local function add_commands(client, buffer)
  -- The server offers these as code actions on the rule under the cursor.
  for name, command in pairs({ Run = "crpq.run", Count = "crpq.count", Explain = "crpq.explain" }) do
    vim.api.nvim_buf_create_user_command(buffer, "Crpq" .. name, function()
      vim.lsp.buf.code_action({
        apply = true,
        filter = function(action)
          return type(action.command) == "table" and action.command.command == command
        end,
      })
    end, { desc = name .. " the query under the cursor" })
  end
  vim.api.nvim_buf_create_user_command(buffer, "CrpqCancel", function()
    client:exec_cmd({ title = "Cancel", command = "crpq.cancel" }, { bufnr = buffer })
  end, { desc = "Cancel running queries" })
end

local function show_lenses(buffer)
  local function refresh()
    vim.lsp.codelens.refresh({ bufnr = buffer })
  end
  vim.api.nvim_create_autocmd({ "BufEnter", "InsertLeave", "TextChanged" }, {
    group = vim.api.nvim_create_augroup("crpq_lenses_" .. buffer, {}),
    buffer = buffer,
    callback = refresh,
  })
  refresh()
end

return {
  cmd = { vim.g.crpq_server or "crpq-lsp" },
  filetypes = { "crpq" },
  root_markers = { "pyproject.toml", ".git" },
  settings = { crpq = vim.g.crpq_settings or vim.empty_dict() },
  on_attach = function(client, buffer)
    vim.lsp.inlay_hint.enable(true, { bufnr = buffer })
    add_commands(client, buffer)
    show_lenses(buffer)
  end,
}
