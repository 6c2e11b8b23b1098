package output

import (
	"strings"
	"testing"
)

func TestColumnsCountWideAndCombiningCharacters(t *testing.T) {
	got := Align([][]string{{"日本", "1"}, {"e\u0301", "2"}, {Shorten("日本語", 4), "3"}, {Shorten("abcd", 4), "4"}})
	if want := "日本  1|e\u0301     2|日…   3|abcd  4"; strings.Join(got, "|") != want {
		t.Errorf("got %q, want %q", got, want)
	}
}
