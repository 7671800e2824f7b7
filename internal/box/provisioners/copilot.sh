# shellcheck shell=sh
command -v npm >/dev/null || packages 'nodejs npm' 'nodejs npm' 'nodejs npm'
node -e 'process.exit(parseInt(process.versions.node) < 22 ? 1 : 0)' || {
	echo "copilot needs Node.js 22 or later; choose an image that has it" >&2
	exit 1
}
npm install --global @github/copilot
