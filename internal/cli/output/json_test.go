package output

import (
	"reflect"
	"testing"
	"time"

	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
)

func TestDocumentsLoseNoBytes(t *testing.T) {
	type document struct {
		Name  string    `json:"name"`
		List  []string  `json:"list"`
		Since time.Time `json:"since,omitzero"`
	}
	noon := time.Date(2026, 1, 2, 12, 0, 0, 0, time.FixedZone("", 3600))
	for want, d := range map[string]document{
		`{"name":"","list":[]}`: {},
		`{"name":"é<\u009b\u202e","list":["a","b"],"since":"2026-01-02T11:00:00Z"}`: {"é<\u009b\u202e", []string{"a", "b"}, noon},
		`{"name_base64":"Yf8=","list_base64":["","YQ==","/w=="]}`:                   {Name: "a\xff", List: []string{"", "a", "\xff"}},
	} {
		if got := dbtest.Must(appendJSON(nil, reflect.ValueOf(d))); string(got) != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}
