package core

import "testing"

// The pressure protocol's defaults are checked without a connection: the port may
// be somebody's.
func TestURLDefaults(t *testing.T) {
	for url, want := range map[string]string{
		"redis://":              "redis://127.0.0.1:6379/0",
		"redis://:7000/3":       "redis://127.0.0.1:7000/3",
		"redis://queues.test/2": "redis://queues.test:6379/2",
		"redis://localhost":     "redis://localhost:6379/0",
	} {
		if o, err := ParseURL(url); err != nil {
			t.Errorf("%s: %v", url, err)
		} else if got := location(o); got != want {
			t.Errorf("%s means %s, want %s", url, got, want)
		}
	}
}
