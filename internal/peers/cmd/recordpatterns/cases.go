package main

import (
	"math/rand/v2"
	"slices"
	"strings"
)

// channels returns the names to publish on: the corners, every pair from a
// small alphabet, and seeded random ones.
func channels() []string {
	names := []string{
		"", "news", "news.tech", "user.42.login", "hello", "hallo", "hllo", "{a,b}", "[a", "a\\", "a\nb", "é", "日本",
		strings.Repeat("a", 999), strings.Repeat("a", 1000), strings.Repeat("a", 1001), strings.Repeat("a", 1002),
	}
	for _, b := range []byte("abcmzAZ059 .,-!^*?[]{}\\/\x00\x01\n\x7f\x80\x81\xa9\xc3\xfe\xff") {
		names = append(names, string([]byte{b}))
	}
	const small = "ab-]\\\xff"
	for i := range len(small) * len(small) {
		names = append(names, string([]byte{small[i/len(small)], small[i%len(small)]}))
	}
	letters := []string{"a", "a", "a", "b", "b", "z", "-", "]", "^", "\\", "{", "\x80", "\xff"}
	return fill(names, 192, letters, 6, rand.New(rand.NewPCG(1, 1)))
}

// patterns returns the patterns to subscribe to: the corners, then seeded
// random ones of three flavours.
func patterns() []string {
	names := []string{
		"", "*", "**", "?", "??", "*?", "?*", "news.*", "*.login", "user.*.login", "h?llo", "h*llo", "h[ae]llo", "h[^e]llo",
		"[^a]", "[!a]", "[a-z0-9]", "[z-a]", "{a,b}", "{*", "[", "[^", "[]", "[^]", "[]]", "[a", "[a-", "[a-]", "[a-]]", "[-]",
		"[^-]", "[-a]", "[!]", "[^!]", "[!-]", "[--a]", `\`, `a\`, `\\`, `\*`, `\[a`, `[\]]`, `[\`, `[\-a]`, `[a-\]]`, `[\a-z]`,
		"[\x80-\xff]", "[a-\xff]", "[\xff-a]", "[\x00-\xff]", "[\x7f-\x80]", "[^\x7f-\x80]", "[^\x00-\x7f]", "é", "[é]", "[é][é]",
		"??????", "\x00", "*\n*", "a\x00*",
		strings.Repeat("*a", 1000), strings.Repeat("*a", 1000) + "*", strings.Repeat("*a", 1001),
		strings.Repeat("a*", 1001), strings.Repeat("a*", 1002),
	}
	random := rand.New(rand.NewPCG(2, 2))
	names = fill(names, 700, strings.Split("a b z * * ? [ [ ] ] ^ ! - - \\ { } , \x00 \x80 \xff", " "), 7, random)
	names = fill(names, 1100, strings.Split("a a b * * * ? [ab] [^a] [b-a] \\a - \xff", " "), 7, random)
	for _, body := range fill(nil, 400, strings.Split("a z 0 ! ^ - - - ] \\ \x00 \x7f \x80 \xff", " "), 5, random) {
		names = appendNew(names, "["+body+"]")
	}
	return names
}

// fill adds distinct strings of up to most parts until there are n names.
func fill(names []string, n int, parts []string, most int, random *rand.Rand) []string {
	for len(names) < n {
		var name strings.Builder
		for range 1 + random.IntN(most) {
			name.WriteString(parts[random.IntN(len(parts))])
		}
		names = appendNew(names, name.String())
	}
	return names
}

func appendNew(names []string, name string) []string {
	if slices.Contains(names, name) {
		return names
	}
	return append(names, name)
}
