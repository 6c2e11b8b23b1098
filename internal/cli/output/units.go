package output

import (
	"strconv"
	"strings"
)

// SizeUnits holds the letters of the successive powers of 1024.
const SizeUnits = "KMGT"

// Size formats a number of bytes for people to read, such as "1.5 KiB".
func Size(bytes int64) string {
	n, unit := float64(bytes), "B"
	for i := 0; n >= 1024 && i < len(SizeUnits); i++ {
		n, unit = n/1024, SizeUnits[i:i+1]+"iB"
	}
	return strings.TrimSuffix(strconv.FormatFloat(n, 'f', 1, 64), ".0") + " " + unit
}

// Plural returns a number with its noun: "1 item", "2 items".
func Plural(n int, noun string) string {
	if n == 1 {
		return "1 " + noun
	}
	return strconv.Itoa(n) + " " + noun + "s"
}
