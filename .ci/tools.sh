# Sourced by the scripts here, from the top of the checkout.

# tool PACKAGE VERSION installs a Go command once, and prints its path.
tool() {
	local dir=${XDG_CACHE_HOME:-$HOME/.cache}/rlite-go/${1##*/}-$2
	[[ -x $dir/${1##*/} ]] || GOBIN=$dir go install -ldflags='-s -w' "$1@$2" >&2 || return
	echo "$dir/${1##*/}"
}

step() { printf '\n== %s (at %ss)\n' "$1" "$SECONDS"; }

# adapters are the folders of the nested modules that users install.
adapters=(rlite/*/go.mod)
adapters=("${adapters[@]%/go.mod}")

# head_version prints the version by which the go command knows the last commit: its tag, or else a
# pseudo-version that sorts after the latest release.
head_version() {
	local releases=(describe --tags --abbrev=0 --match 'v[0-9]*' --exclude '*-*') tag base=v0.0.0-
	git "${releases[@]}" --exact-match 2>/dev/null && return
	if tag=$(git "${releases[@]}" 2>/dev/null); then
		base=${tag%.*}.$((${tag##*.} + 1))-0.
	fi
	TZ=UTC git log -1 --abbrev=12 --date=format-local:%Y%m%d%H%M%S --format="$base%cd-%h"
}
