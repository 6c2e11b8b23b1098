package gocloud

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/url"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	cdk "gocloud.dev/pubsub"

	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
	"github.com/rlitego/rlite-go/rlite/redis"
)

// Scheme is the URL scheme under which a zero [URLOpener] is on the Go CDK's default URL mux.
const Scheme = "rlite"

func init() {
	cdk.DefaultURLMux().RegisterTopic(Scheme, new(URLOpener))
	cdk.DefaultURLMux().RegisterSubscription(Scheme, new(URLOpener))
}

// A URLOpener opens URLs such as rlite://NAME?db=events.db, where NAME is a channel or a durable
// subscription. A name that is not fit for a host goes, escaped, after a third slash:
// rlite:///orders:eu. Any parameter but these is an error:
//
//	db                  a file, or a redis://, rediss:// or unix:// URL; the default is $RLITE_DB
//
// For a topic:
//
//	key_name            [TopicOptions.KeyName]
//	require_subscriber  [TopicOptions.RequireSubscriber]: true or false
//
// For a subscription:
//
//	channel, pattern    what it collects, if it is to be created; each may be repeated
//	max_attempts        [pubsub.WithMaxAttempts]
//	max_unacked         [pubsub.WithMaxUnacked]
//	ack_deadline        [pubsub.WithAckDeadline], such as 30s
//	nack_delay          [SubscriptionOptions.NackDelay], such as 5s
//
// A topic or a subscription opens the database for itself, and closes it at Shutdown.
type URLOpener struct {
	// DB, unless it is nil, is used in place of $RLITE_DB, and is left open.
	DB *rlite.DB
}

// OpenTopicURL opens the topic at a URL.
func (o *URLOpener) OpenTopicURL(ctx context.Context, u *url.URL) (*cdk.Topic, error) {
	var options TopicOptions
	name, location, err := parse(u, func(key, value string) (err error) {
		switch key {
		case "key_name":
			options.KeyName = value
		case "require_subscriber":
			options.RequireSubscriber, err = strconv.ParseBool(value)
		default:
			err = errUnknown
		}
		return err
	})
	if err != nil {
		return nil, fmt.Errorf("open a topic: %w", err)
	}
	db, err := o.open(ctx, location)
	if err != nil {
		return nil, fmt.Errorf("open the topic %q: %w", name, err)
	}
	t := newTopic(db, name, &options)
	t.ownsDB = db != o.DB
	return t.portable(), nil
}

// OpenSubscriptionURL opens the subscription at a URL.
func (o *URLOpener) OpenSubscriptionURL(ctx context.Context, u *url.URL) (*cdk.Subscription, error) {
	var options SubscriptionOptions
	name, location, err := parse(u, options.set)
	if err != nil {
		return nil, fmt.Errorf("open a subscription: %w", err)
	}
	db, err := o.open(ctx, location)
	if err != nil {
		return nil, fmt.Errorf("open the subscription %q: %w", name, err)
	}
	s, err := newSubscription(ctx, db, name, &options)
	if db != o.DB && err != nil {
		return nil, errors.Join(err, db.Close())
	} else if err != nil {
		return nil, err
	} else if db != o.DB {
		s.ownDB = db
	}
	return cdk.NewSubscription(s, nil, nil), nil
}

// set applies one parameter of a URL. After an error, the options are of no use.
func (o *SubscriptionOptions) set(key, value string) (err error) {
	var n int
	var d time.Duration
	switch key {
	case "channel":
		o.Join = append(o.Join, pubsub.WithChannels(value))
	case "pattern":
		o.Join = append(o.Join, pubsub.WithPatterns(value))
	case "max_attempts":
		n, err = strconv.Atoi(value)
		o.Join = append(o.Join, pubsub.WithMaxAttempts(n))
	case "max_unacked":
		n, err = strconv.Atoi(value)
		o.Join = append(o.Join, pubsub.WithMaxUnacked(n))
	case "ack_deadline":
		d, err = time.ParseDuration(value)
		o.Join = append(o.Join, pubsub.WithAckDeadline(d))
	case "nack_delay":
		o.NackDelay, err = time.ParseDuration(value)
	default:
		err = errUnknown
	}
	return err
}

var errUnknown = errors.New("it is unknown")

// parse returns a URL's name and its parameter db, and passes the other parameters to set. Its errors
// do not quote the URL, which may hold the password of a Redis server.
func parse(u *url.URL, set func(key, value string) error) (name, location string, err error) {
	if name = u.Host + u.Path; u.Host == "" {
		name = strings.TrimPrefix(name, "/")
	}
	if name == "" {
		return "", "", errors.New("the URL has no name after its //")
	} else if u.User != nil || u.Fragment != "" {
		return "", "", errors.New("the URL has an @ or a #; escape it as %40 or %23")
	}
	query, err := url.ParseQuery(u.RawQuery)
	if err != nil {
		return "", "", err
	}
	for key, values := range query {
		for i, value := range values {
			switch {
			case i > 0 && key != "channel" && key != "pattern":
				err = errors.New("it is repeated")
			case key == "db" && value == "":
				err = errors.New("it is empty")
			case key == "db":
				location = value
			default:
				err = set(key, value)
			}
			if err != nil {
				return "", "", fmt.Errorf("the parameter %q: %w", key, err)
			}
		}
	}
	return name, location, nil
}

// open returns the database at a location, which is empty if the URL names none.
func (o *URLOpener) open(ctx context.Context, location string) (*rlite.DB, error) {
	if location == "" && o.DB != nil {
		return o.DB, nil
	}
	location = cmp.Or(location, os.Getenv("RLITE_DB"))
	scheme, _, isURL := strings.Cut(location, "://")
	switch {
	case location == "":
		return nil, errors.New("the URL has no parameter db, and $RLITE_DB is not set")
	case !isURL || strings.Contains(scheme, "/"):
		return rlite.Open(location)
	case slices.Contains([]string{"redis", "rediss", "unix"}, strings.ToLower(scheme)):
		return redis.Open(ctx, location)
	}
	return nil, fmt.Errorf("cannot open a %s:// URL: the database must be a file, or a redis://, rediss:// or unix:// URL", scheme)
}
