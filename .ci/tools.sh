# Sourced by the scripts here, from the top of the checkout.

# tool PACKAGE VERSION installs a Go command once, and prints its path.
tool() {
	local dir=${XDG_CACHE_HOME:-$HOME/.cache}/rlite-go/${1##*/}-$2
	[[ -x $dir/${1##*/} ]] || GOBIN=$dir go install -ldflags='-s -w' "$1@$2" >&2 || return
	echo "$dir/${1##*/}"
}

step() { printf '\n== %s (at %ss)\n' "$1" "$SECONDS"; }
