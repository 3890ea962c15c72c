#!/bin/sh
# Installs, tests and packages the extension as crpq.vsix. Needs Node.js 20 or later.
set -eu
cd "$(dirname "$0")"
if grep -q '"resolved"' package-lock.json; then
    echo "package-lock.json names a registry; run npm install with this folder's .npmrc" >&2
    exit 1
fi
npm ci --ignore-scripts --no-audit --no-fund
npm test
npm run package
