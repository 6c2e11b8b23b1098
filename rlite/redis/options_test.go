package redis

import "testing"

func TestQueuePrefix(t *testing.T) {
	for want, options := range map[string][]Option{
		"__pressure__:q": nil,
		"app:queue:q":    {WithPrefix("app")},
		"ours:q":         {WithQueuePrefix("ours"), WithPrefix("app")},
	} {
		if c, err := configure(options); err != nil || c.QueuePrefix+":q" != want {
			t.Errorf("the list is %q (%v), want %q", c.QueuePrefix+":q", err, want)
		}
	}
	if _, err := configure([]Option{WithQueuePrefix("")}); err == nil {
		t.Error("an empty prefix was accepted")
	}
}
