vim.filetype.add({ extension = { crpq = "crpq" } })
