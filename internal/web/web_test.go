package web

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/internal/testkit/testproc"
	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
)

// A client talks to a server that lasts as long as the test.
type client struct {
	t   *testing.T
	url string
}

func serve(t *testing.T, db *rlite.DB, config Config) client {
	ln := dbtest.Must(net.Listen("tcp", "127.0.0.1:0"))
	config.Log, config.StuckAfter, config.MaxNames = slog.New(slog.DiscardHandler), time.Minute, 10
	done := make(chan error)
	go func() {
		done <- Serve(t.Context(), ln, func(use func(*rlite.DB) error) error { return use(db) }, config)
	}()
	t.Cleanup(func() { dbtest.OK(<-done) })
	return client{t, "http://" + ln.Addr().String()}
}

// do sends a request with headers of the form "Name: value", and wants a status.
func (c client) do(want int, method, path, body string, headers ...string) string {
	c.t.Helper()
	r := dbtest.Must(http.NewRequestWithContext(c.t.Context(), method, c.url+path, strings.NewReader(body)))
	for _, header := range headers {
		name, value, _ := strings.Cut(header, ": ")
		if r.Header.Set(name, value); name == "Host" {
			r.Host = value
		}
	}
	response := dbtest.Must(http.DefaultClient.Do(r))
	defer response.Body.Close()
	text := string(dbtest.Must(io.ReadAll(response.Body)))
	if response.StatusCode != want {
		c.t.Errorf("%s %s with %q: got %d %.200q, want %d", method, path, headers, response.StatusCode, text, want)
	}
	return text
}

func get[T any](c client, path string) (value T) {
	c.t.Helper()
	dbtest.OK(json.Unmarshal([]byte(c.do(http.StatusOK, "GET", path, "")), &value))
	return value
}

func TestForeignRequestsAreRefused(t *testing.T) {
	c := serve(t, dbtest.New(t), Config{Hosts: []string{"status.test"}})
	for _, path := range []string{"/", "/metrics", "/api/status"} {
		for _, header := range []string{"Host: localhost:1", "Host: [::1]:1", "Host: STATUS.test", "Origin: " + c.url, "Sec-Fetch-Site: same-origin"} {
			c.do(http.StatusOK, "GET", path, "", header)
		}
		for _, header := range []string{
			"Host: other.test", "Host: localhost.other.test", "Host: 192.0.2.1", "Origin: http://other.test", "Origin: null",
			"Origin: http://127.0.0.1:1", "Sec-Fetch-Site: cross-site", "Sec-Fetch-Site: same-site",
		} {
			c.do(http.StatusForbidden, "GET", path, "", header)
		}
	}
	c.do(http.StatusOK, "GET", "/", "", "Sec-Fetch-Site: cross-site", "Sec-Fetch-Dest: document") // a link
}

func TestPassword(t *testing.T) {
	c := serve(t, dbtest.New(t), Config{Password: "sesame"})
	as := func(user string) client { return client{t, strings.Replace(c.url, "//", "//"+user+"@", 1)} }
	for _, path := range []string{"/", "/app.js", "/metrics", "/api/status"} {
		c.do(http.StatusUnauthorized, "GET", path, "")
		as("sesame:wrong").do(http.StatusUnauthorized, "GET", path, "")
		as("anyone:sesame").do(http.StatusOK, "GET", path, "", "Host: 192.0.2.1")
		as("anyone:sesame").do(http.StatusForbidden, "GET", path, "", "Host: other.test")
	}
}

func TestChangingDeadLetters(t *testing.T) {
	ctx, db := dbtest.Context(t), dbtest.New(t)
	mailer := db.Durable("mail\xffer")
	member := dbtest.Must(mailer.Join(ctx, pubsub.WithChannels("orders")))
	for range pageMessages + 3 {
		dbtest.Must(db.Publish(ctx, "orders", nil))
		dbtest.OK(dbtest.Must(member.Receive(ctx)).Park(ctx, errors.New("bounced")))
	}
	c, key := serve(t, db, Config{AllowChanges: true}), encodeKey(mailer.Name())
	first := get[messagePage](c, "/api/parked?key="+key)
	rest := get[messagePage](c, "/api/parked?key="+key+"&after="+first.Newer)
	if len(first.Messages) != pageMessages || len(rest.Messages) != 3 || rest.Newer != "" || rest.Messages[0].Error != "Parked after 1 attempt: bounced" {
		t.Fatalf("the first page has %d messages, and the second is %+v", len(first.Messages), rest)
	}
	const asJSON = "Content-Type: application/json"
	body := func(action string, i int) string {
		return fmt.Sprintf(`{"key": %q, "action": %q, "id": "%d"}`, key, action, first.Messages[i].ID)
	}
	want := func(parked, retrying int64) {
		t.Helper()
		if info := dbtest.Must(mailer.Info(ctx)); info.Parked != parked || info.Retrying != retrying {
			t.Errorf("%d are parked and %d retrying, want %d and %d", info.Parked, info.Retrying, parked, retrying)
		}
	}
	serve(t, db, Config{}).do(http.StatusForbidden, "POST", "/api/parked", body("delete", 0), asJSON)
	c.do(http.StatusForbidden, "POST", "/api/parked", body("delete", 0), asJSON, "Origin: http://other.test")
	c.do(http.StatusUnsupportedMediaType, "POST", "/api/parked", body("delete", 0), "Content-Type: text/plain")
	c.do(http.StatusBadRequest, "POST", "/api/parked", body("purge", 0), asJSON)
	c.do(http.StatusBadRequest, "POST", "/api/parked", "{", asJSON)
	c.do(http.StatusNotFound, "POST", "/api/parked", `{"key": "`+key+`", "action": "retry"}`, asJSON)
	want(23, 0)
	c.do(http.StatusOK, "POST", "/api/parked", body("delete", 0), asJSON)
	c.do(http.StatusNotFound, "POST", "/api/parked", body("retry", 0), asJSON)
	c.do(http.StatusOK, "POST", "/api/parked", body("retry", 1), asJSON)
	want(21, 1)
	c.do(http.StatusOK, "POST", "/api/parked", body("retry-all", 0), asJSON)
	want(0, 22)
}

func TestBrowsingALog(t *testing.T) {
	ctx, db := dbtest.Context(t), dbtest.New(t)
	dbtest.OK(db.Log("audit").Create(ctx, pubsub.LogConfig{Channels: []string{"orders"}, MaxEntries: 45}))
	c, path := serve(t, db, Config{}), "/api/log?key="+encodeKey("audit")+"&after="
	if page := get[messagePage](c, path); len(page.Messages) != 0 || page.Older+page.Newer != "" {
		t.Errorf("the empty log gives %+v", page)
	}
	for range 50 {
		dbtest.Must(db.Publish(ctx, "orders", []byte("\xff\x1b\u202e\n"+strings.Repeat("é", maxPayloadBytes))))
	}
	for after, want := range map[string]string{"": "31-50 10/", "99": "31-50 10/", "10": "11-30 0/30", "0": "6-25 /25", "45": "46-50 25/"} {
		page := get[messagePage](c, path+after)
		if got := fmt.Sprintf("%d-%d %s/%s", page.Messages[0].ID, page.Messages[len(page.Messages)-1].ID, page.Older, page.Newer); got != want {
			t.Errorf("after %q: got the entries and neighbours %s, want %s", after, got, want)
		}
		if got, want := page.Messages[0].Payload, `\xff\x1b\u202e`+"\n"+strings.Repeat("é", (maxPayloadBytes-6)/2)+"…"; got != want {
			t.Errorf("got the payload %.40q of %d bytes", got, len(got))
		}
	}
	c.do(http.StatusBadRequest, "GET", path+"-1", "")
	c.do(http.StatusBadRequest, "GET", "/api/log?key=*", "")
	c.do(http.StatusNotFound, "GET", "/api/log?key="+encodeKey("other"), "")
}

func TestFailureIsReportedBesideTheLastSample(t *testing.T) {
	ctx, db := dbtest.Context(t), dbtest.New(t)
	c := serve(t, db, Config{})
	scraped := func(line string) {
		t.Helper()
		testproc.Eventually(t, line, func() bool { return strings.Contains(c.do(http.StatusOK, "GET", "/metrics", ""), "\n"+line+"\n") })
	}
	scraped("rlite_up 1")
	dbtest.OK(db.Queue("jobs").Create(ctx, 0))
	dbtest.OK(db.Queue("jobs").Put(ctx, nil))
	scraped(`rlite_queue_backlog_messages{queue="jobs"} 1`)
	dbtest.OK(db.Close())
	scraped("rlite_up 0")
	if s := get[status](c, "/api/status"); !strings.Contains(s.Error, "closed") || s.Tables[0].Rows[0].Name != "jobs" {
		t.Errorf("got %+v", s)
	}
}

func TestAnswersStaySmallWithManyChannels(t *testing.T) {
	ctx, db := dbtest.Context(t), dbtest.New(t)
	channels := make([]string, 100_000)
	for i := range channels {
		channels[i] = fmt.Sprintf("room.%06d", i)
	}
	dbtest.Must(db.Subscribe(ctx, channels...))
	c := serve(t, db, Config{})
	testproc.Eventually(t, "a sample", func() bool { return get[status](c, "/api/status").Error == "" })
	for _, path := range []string{"/api/status", "/metrics"} {
		if n := len(c.do(http.StatusOK, "GET", path, "")); n > 16<<10 {
			t.Errorf("%s has %d bytes", path, n)
		}
	}
	for query, want := range map[string]string{
		"": "100000 room.000000", "from.channels=50": "100000 room.000050", "from.channels=-5": "100000 room.000000",
		"filter=ROOM.0999": "100 room.099900", "filter=.0999&from.channels=5000": "100 room.099990",
	} {
		table := get[status](c, "/api/status?"+query).Tables[1]
		if got := fmt.Sprint(table.Matching, " ", table.Rows[0].Name); got != want || len(table.Rows) != pageRows {
			t.Errorf("%s: got %s in %d rows, want %s", query, got, len(table.Rows), want)
		}
	}
}

func TestRequestsDuringALongRestReadNothing(t *testing.T) {
	db, reads := dbtest.New(t), 0
	s := newSampler(func(use func(*rlite.DB) error) error {
		reads++
		time.Sleep(idleInterval / restFactor) // a large database
		return use(db)
	}, time.Minute)
	if rest := s.take(t.Context()); rest != idleInterval {
		t.Errorf("the sampler rests for %v", rest)
	}
	if latest, err := s.get(dbtest.Context(t), 0); latest == nil || err != nil || reads != 1 || len(s.wanted) != 0 {
		t.Errorf("got %v after %d reads", err, reads)
	}
}
