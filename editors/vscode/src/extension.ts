import { existsSync } from "node:fs";
import { homedir } from "node:os";
import { join, resolve } from "node:path";
import * as vscode from "vscode";
import { LanguageClient } from "vscode-languageclient/node";

// One client for each language, started when its first file opens. Python's claims only
// diagnostics and hover, so that it does not compete to format or rename Python code.
const clients = new Map<string, LanguageClient>();

export function activate(context: vscode.ExtensionContext): void {
  context.subscriptions.push(
    vscode.commands.registerCommand("crpq.restart", restart),
    vscode.workspace.onDidOpenTextDocument(serve),
    vscode.workspace.onDidGrantWorkspaceTrust(restart),
    vscode.workspace.onDidChangeConfiguration((event) => {
      if (["crpq.serverPath", "crpq.python"].some((key) => event.affectsConfiguration(key))) {
        void restart();
      }
    }),
  );
  vscode.workspace.textDocuments.forEach(serve);
}

export async function deactivate(): Promise<void> {
  const stopping = [...clients.values()].map((client) => client.dispose());
  clients.clear();
  await Promise.allSettled(stopping);
}

async function restart(): Promise<void> {
  await deactivate();
  vscode.workspace.textDocuments.forEach(serve);
}

function serve(document: vscode.TextDocument): void {
  const language = document.languageId;
  const python = language === "python" && settings().get<boolean>("python");
  if (clients.has(language) || !(language === "crpq" || python)) {
    return;
  }
  const command = serverPath();
  if (command === undefined) {
    // Most Python projects have no queries, and need not hear of this.
    if (!python) {
      void reportMissingServer();
    }
    return;
  }
  const client = new LanguageClient(
    python ? "crpq-python" : "crpq",
    python ? "CRPQ in Python" : "CRPQ",
    { command, args: python ? ["--embedded"] : [] },
    {
      documentSelector: ["file", "untitled"].map((scheme) => ({ scheme, language })),
      initializationOptions: () => JSON.parse(JSON.stringify(settings())),
      synchronize: { configurationSection: "crpq" },
      middleware: { window: { showDocument: showBeside } },
    },
  );
  clients.set(language, client);
  // The client reports a failed start itself.
  client.start().catch(() => undefined);
}

async function showBeside(request: { uri: string }): Promise<{ success: boolean }> {
  await vscode.window.showTextDocument(vscode.Uri.parse(request.uri), {
    viewColumn: vscode.ViewColumn.Beside,
    preserveFocus: true,
    preview: true,
  });
  return { success: true };
}

function settings(): vscode.WorkspaceConfiguration {
  return vscode.workspace.getConfiguration("crpq");
}

function serverPath(): string | undefined {
  const windows = process.platform === "win32";
  // A program inside the workspace is the workspace's own code.
  const folders = vscode.workspace.isTrusted ? (vscode.workspace.workspaceFolders ?? []) : [];
  const roots = folders.map((folder) => folder.uri.fsPath);
  const onPath = (process.env.PATH ?? "").split(windows ? ";" : ":").filter(Boolean);
  const chosen = settings().get<string>("serverPath");
  if (chosen) {
    const path = chosen.replace(/^~(?=[\\/])/, homedir()).replace("${workspaceFolder}", ".");
    return [...roots, ...onPath].map((folder) => resolve(folder, path)).find(existsSync);
  }
  const environments = roots.map((root) => join(root, ".venv", windows ? "Scripts" : "bin"));
  const program = windows ? "crpq-lsp.exe" : "crpq-lsp";
  return [...environments, ...onPath].map((folder) => join(folder, program)).find(existsSync);
}

async function reportMissingServer(): Promise<void> {
  const choice = await vscode.window.showErrorMessage(
    "crpq-lsp was not found. Install crpq-store, and set crpq.serverPath to its crpq-lsp program.",
    "Open Settings",
  );
  if (choice) {
    await vscode.commands.executeCommand("workbench.action.openSettings", "crpq.serverPath");
  }
}
