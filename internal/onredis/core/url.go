package core

import (
	"cmp"
	"errors"
	"fmt"
	"net/url"
	"strings"

	goredis "github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/maintnotifications"
)

// ParseURL returns the client options for a Redis URL. Its errors never quote the URL or
// a part that may hold a password: a password with an unescaped / or ? is parsed as a
// host, a port, a path or a query.
func ParseURL(raw string) (*goredis.Options, error) {
	const form = "it must be redis://[[user]:password@]host[:port][/database], the same with rediss://, or unix:///path"
	u, err := url.Parse(raw)
	switch {
	case err != nil, u.Opaque != "", u.Scheme != "redis" && u.Scheme != "rediss" && u.Scheme != "unix":
		return nil, errors.New("the Redis URL is malformed: " + form + ", with punctuation in a password percent-encoded")
	case u.Fragment != "", strings.Contains(u.RawQuery, "@"), strings.Contains(u.Path, "@") && u.Host != "":
		return nil, errors.New("the Redis URL is malformed: percent-encode any /, ?, # or @ in its password")
	case u.Scheme == "unix" && u.Host != "":
		return nil, errors.New("the Redis URL is malformed: the path of a socket must be absolute, as in unix:///path")
	}
	o, err := goredis.ParseURL(raw)
	if err != nil {
		return nil, fmt.Errorf("the Redis URL is malformed: %s", strings.TrimPrefix(err.Error(), "redis: "))
	}
	if u.Scheme != "unix" && u.Hostname() == "" { // the pressure protocol's default host
		o.Addr = strings.Replace(o.Addr, "localhost", "127.0.0.1", 1)
	}
	// Only Server.Retry retries, since it knows what is safe to repeat.
	o.MaxRetries, o.DialerRetries = -1, 1
	o.ContextTimeoutEnabled = true
	o.DisableIdentity = true
	o.MaintNotificationsConfig = &maintnotifications.Config{Mode: maintnotifications.ModeDisabled}
	if o.Protocol == 0 {
		o.Protocol = 2 // RESP3 would check for push messages before each command
	}
	return o, nil
}

// SignInOptions returns the options of a new client that signs in like one with the options
// o. Like a client from ParseURL, it retries nothing itself.
func SignInOptions(o *goredis.Options) *goredis.Options {
	return &goredis.Options{
		Network: o.Network, Addr: o.Addr, ClientName: o.ClientName, OnConnect: o.OnConnect,
		Username: o.Username, Password: o.Password, AuthEmptyPassword: o.AuthEmptyPassword,
		CredentialsProvider: o.CredentialsProvider, CredentialsProviderContext: o.CredentialsProviderContext,
		StreamingCredentialsProvider: o.StreamingCredentialsProvider,

		Protocol: 2, MaxRetries: -1, DisableIdentity: true, PipelinePoolSize: -1,
		MaintNotificationsConfig: &maintnotifications.Config{Mode: maintnotifications.ModeDisabled},
	}
}

// derivedOptions is SignInOptions with the dialer, timeouts and pool sizes of o, which are
// those of an existing client.
func derivedOptions(o *goredis.Options) *goredis.Options {
	d := SignInOptions(o)
	d.Dialer, d.DB, d.DialTimeout, d.DialerRetries, d.ContextTimeoutEnabled = o.Dialer, o.DB, o.DialTimeout, 1, true
	// An existing client has 0 for no timeout, which a new one would take for the default.
	d.ReadTimeout, d.WriteTimeout = cmp.Or(max(o.ReadTimeout, 0), -1), cmp.Or(max(o.WriteTimeout, 0), -1)
	d.PoolSize, d.PoolTimeout, d.MinIdleConns, d.MaxIdleConns = o.PoolSize, o.PoolTimeout, o.MinIdleConns, o.MaxIdleConns
	d.MaxActiveConns, d.ConnMaxIdleTime, d.ConnMaxLifetime = o.MaxActiveConns, o.ConnMaxIdleTime, o.ConnMaxLifetime
	return d
}

// location returns a client's URL without user, password or settings.
func location(o *goredis.Options) string {
	switch {
	case o.Network == "unix" && o.DB == 0:
		return "unix://" + o.Addr
	case o.Network == "unix":
		return fmt.Sprintf("unix://%s?db=%d", o.Addr, o.DB)
	case o.TLSConfig != nil:
		return fmt.Sprintf("rediss://%s/%d", o.Addr, o.DB)
	}
	return fmt.Sprintf("redis://%s/%d", o.Addr, o.DB)
}

// A redactedError is an error whose text had the password in it. A server that does not
// know a command, as one with AUTH renamed, quotes its arguments back.
type redactedError struct{ text string }

func (e redactedError) Error() string { return e.text }

// redact returns err, unless it is a reply that shows the credentials.
func redact(err error) error {
	if _, reply := errors.AsType[goredis.Error](err); !reply {
		return err
	}
	text := err.Error()
	if before, _, quotes := strings.Cut(text, ", with args beginning with"); quotes {
		return redactedError{before}
	}
	return err
}
