package web

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"maps"
	"mime"
	"net/http"
	"slices"
	"strconv"
	"time"

	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
)

const (
	pageMessages   = 20
	maxChangeBytes = 64 << 10
)

// A messageView is an entry of a log, or a dead letter. Ids are strings, because a number in
// JavaScript holds only 53 bits.
type messageView struct {
	ID      uint64    `json:"id,string"`
	Time    time.Time `json:"time"`
	Channel string    `json:"channel"`
	Size    string    `json:"size"`
	Payload string    `json:"payload"`
	Facts   []fact    `json:"facts,omitempty"` // its key and headers
	Error   string    `json:"error,omitempty"`
}

func viewMessage(id uint64, published time.Time, m pubsub.Message, key string, headers map[string]string) messageView {
	start := m.Payload[:min(len(m.Payload), 2*maxPayloadBytes)]
	v := messageView{
		ID: id, Time: published, Channel: displayName(m.Channel), Size: size(int64(len(m.Payload))),
		Payload: printable(string(start), maxPayloadBytes, "\n\t"),
	}
	if key != "" {
		v.Facts = append(v.Facts, fact{"Key", displayName(key)})
	}
	for _, name := range slices.Sorted(maps.Keys(headers)) {
		v.Facts = append(v.Facts, fact{displayName(name), displayName(headers[name])})
	}
	return v
}

// A messagePage is some messages, oldest first. Older and Newer are the values of the parameter
// "after" that give the pages beside it, or empty if there is no such page.
type messagePage struct {
	Messages []messageView `json:"messages"`
	Older    string        `json:"older,omitempty"`
	Newer    string        `json:"newer,omitempty"`
}

// browse calls read with what the parameters "key" and "after" say. It passes a nil after if there is none.
func (s *server) browse(ctx context.Context, r *http.Request, read func(db *rlite.DB, name string, after *uint64) error) error {
	query := r.URL.Query()
	name, err := decodeKey(query.Get("key"))
	if err != nil {
		return err
	}
	var after *uint64
	if text := query.Get("after"); text != "" {
		n, err := strconv.ParseUint(text, 10, 63)
		if err != nil {
			return refusal{http.StatusBadRequest, "after must be a whole number"}
		}
		after = &n
	}
	select {
	case s.browsing <- struct{}{}:
		defer func() { <-s.browsing }()
	case <-ctx.Done():
		return ctx.Err()
	}
	return s.source(func(db *rlite.DB) error { return read(db, name, after) })
}

// logEntries returns a page of a log, by default the last.
func (s *server) logEntries(ctx context.Context, r *http.Request) (*messagePage, error) {
	page := &messagePage{Messages: []messageView{}}
	return page, s.browse(ctx, r, func(db *rlite.DB, name string, after *uint64) error {
		info, err := db.Log(name).Info(ctx)
		if err != nil {
			return err
		}
		from := info.LastSeq - min(info.LastSeq, pageMessages)
		if after != nil && *after < info.LastSeq {
			from = *after
		}
		if from >= info.FirstSeq {
			page.Older = strconv.FormatUint(from-min(from, pageMessages), 10)
		}
		for e, err := range db.Log(name).Entries(ctx, pubsub.After(from)) {
			if _, dropped := errors.AsType[*pubsub.DroppedError](err); dropped {
				continue
			} else if err != nil {
				return err
			}
			if page.Messages = append(page.Messages, viewMessage(e.Seq, e.Time, e.Message, e.Key, e.Headers)); len(page.Messages) == pageMessages {
				if e.Remaining > 0 {
					page.Newer = strconv.FormatUint(e.Seq, 10)
				}
				break
			}
		}
		return nil
	})
}

// parked returns a page of dead letters, by default the first. They can only be read forwards, so
// it never sets Older.
func (s *server) parked(ctx context.Context, r *http.Request) (*messagePage, error) {
	page := &messagePage{Messages: []messageView{}}
	return page, s.browse(ctx, r, func(db *rlite.DB, name string, after *uint64) error {
		if after == nil {
			after = new(uint64)
		}
		for d, err := range db.Durable(name).ParkedAfter(ctx, *after) {
			if err != nil {
				return err
			}
			if len(page.Messages) == pageMessages {
				page.Newer = strconv.FormatUint(page.Messages[pageMessages-1].ID, 10)
				break
			}
			v := viewMessage(d.ID, d.Time, d.Message, d.Key, d.Headers)
			v.Error = "Parked after " + plural(d.Attempt, "attempt")
			if d.LastError != "" {
				v.Error += ": " + printable(d.LastError, maxPayloadBytes, "\n\t")
			}
			page.Messages = append(page.Messages, v)
		}
		return nil
	})
}

// A change is a request to retry or delete dead letters.
type change struct {
	Key    string `json:"key"`
	Action string `json:"action"`    // "retry", "delete" or "retry-all"
	ID     uint64 `json:"id,string"` // for the first two
}

// changeParked returns how many messages it retried or deleted.
func (s *server) changeParked(ctx context.Context, r *http.Request) (n int, err error) {
	if !s.AllowChanges {
		return 0, refusal{http.StatusForbidden, "this page is read-only; start it with --allow-changes"}
	}
	// Another site's form cannot send this type, even in a browser that would not give its Origin.
	if media, _, _ := mime.ParseMediaType(r.Header.Get("Content-Type")); media != "application/json" {
		return 0, refusal{http.StatusUnsupportedMediaType, "the request must be application/json"}
	}
	var c change
	if err := json.NewDecoder(io.LimitReader(r.Body, maxChangeBytes)).Decode(&c); err != nil {
		return 0, refusal{http.StatusBadRequest, "bad JSON: " + err.Error()}
	}
	name, err := decodeKey(c.Key)
	if err != nil {
		return 0, err
	}
	err = s.source(func(db *rlite.DB) (err error) {
		switch c.Action {
		case "retry":
			n, err = db.Durable(name).Retry(ctx, c.ID)
		case "retry-all":
			n, err = db.Durable(name).Retry(ctx)
		case "delete":
			n, err = db.Durable(name).DeleteParked(ctx, c.ID)
		default:
			err = refusal{http.StatusBadRequest, "the action must be retry, retry-all or delete"}
		}
		return err
	})
	if n > 0 {
		s.Log.Info("changed dead letters", "action", c.Action, "durable", displayName(name), "messages", n, "client", r.RemoteAddr)
	}
	return n, err
}
