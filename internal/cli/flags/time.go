package flags

import (
	"errors"
	"fmt"
	"time"

	"github.com/spf13/pflag"
)

// Time returns a flag value that sets *value to a time. That is given as in RFC 3339, or as a local
// date with or without a time of day.
func Time(value *time.Time) pflag.Value { return timeValue{value} }

type timeValue struct{ value *time.Time }

func (v timeValue) Type() string { return "time" }

func (v timeValue) String() string {
	if v.value.IsZero() {
		return ""
	}
	return v.value.Format(time.RFC3339Nano)
}

func (v timeValue) Set(text string) error {
	for _, layout := range []string{time.RFC3339, "2006-01-02T15:04:05", time.DateTime, time.DateOnly} {
		if t, err := time.ParseInLocation(layout, text, time.Local); err == nil {
			*v.value = t
			return nil
		}
	}
	return errors.New("want a time such as 2026-01-31T09:00:00Z or 2026-01-31")
}

// Past is [Time] that also takes a duration, which stands for so long ago.
func Past(value *time.Time) pflag.Value { return pastValue{timeValue{value}} }

type pastValue struct{ timeValue }

func (v pastValue) Set(text string) error {
	if ago, err := time.ParseDuration(text); err == nil && ago >= 0 {
		*v.value = time.Now().Add(-ago)
	} else if err := v.timeValue.Set(text); err != nil {
		return fmt.Errorf("%w, or an age such as 15m", err)
	}
	return nil
}
