package flags

import "testing"

func TestSizes(t *testing.T) {
	for text, want := range map[string]int64{
		"1": 1, "4096": 4096, "10B": 10, "64k": 64 << 10, "2MB": 2 << 20, "1.5GiB": 3 << 29, "1 TiB": 1 << 40,
		"": 0, "0": 0, "-1K": 0, "K": 0, "NaN": 0, "Inf": 0, "9999T": 0, "3iB": 0, "1KM": 0,
	} {
		var got int64
		if err := (sizeValue{&got, 1, 1 << 40}).Set(text); got != want || (err != nil) != (want == 0) {
			t.Errorf("%q: got %d, %v; want %d", text, got, err, want)
		}
	}
}
