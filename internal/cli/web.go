package cli

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"strings"
	"sync"
	"time"

	"github.com/spf13/cobra"

	"github.com/rlitego/rlite-go/internal/cli/exit"
	"github.com/rlitego/rlite-go/internal/cli/flags"
	"github.com/rlitego/rlite-go/internal/cli/output"
	"github.com/rlitego/rlite-go/internal/cli/usage"
	"github.com/rlitego/rlite-go/internal/web"
	"github.com/rlitego/rlite-go/internal/wire/server"
	"github.com/rlitego/rlite-go/rlite"
	"github.com/rlitego/rlite-go/rlite/metrics"
)

func init() { register(groupDatabase, newWebCommand) }

// A webCommand is the flags of web, and its handle on the database.
type webCommand struct {
	*app
	config          web.Config
	address         string
	passwordFile    string
	tlsCert, tlsKey string

	mu     sync.Mutex // guards handle
	handle *rlite.DB  // nil until the next use opens it
}

func newWebCommand(a *app) *cobra.Command {
	c := &webCommand{app: a, config: web.Config{StuckAfter: 30 * time.Second, MaxNames: metrics.DefaultMaxNames}}
	cmd := &cobra.Command{
		Use:   "web",
		Short: "Serve a status page and Prometheus metrics",
		Long: `Serve a live page of the database at /, and its metrics at /metrics.

The page is read-only without --allow-changes. An address other than loopback
or a Unix socket needs a password, from --password-file or $` + passwordVariable + `.
Browsers and Prometheus give it by basic authentication, with any user name.`,
		Example: `  rlite --db events.db web
  rlite web --listen 127.0.0.1:9000 --allow-changes
  rlite web --listen :8379 --password-file secret --allow-host status.example.com`,
		Args: usage.Operands(),
		RunE: func(cmd *cobra.Command, _ []string) error {
			if err := refuseEmpty(cmd, "password-file", "tls-cert", "tls-key"); err != nil {
				return err
			}
			return c.run(cmd.Context())
		},
	}
	f := cmd.Flags()
	f.StringVar(&c.address, "listen", "127.0.0.1:8379", "`address` to listen on, HOST:PORT or unix:PATH")
	f.BoolVar(&c.config.AllowChanges, "allow-changes", false, "let the page retry and delete dead letters")
	f.StringArrayVar(&c.config.Hosts, "allow-host", nil, "another host `name` under which the server is reached; may be repeated")
	f.StringVar(&c.passwordFile, "password-file", "", "`file` with the password that clients must give (default $"+passwordVariable+")")
	f.StringVar(&c.tlsCert, "tls-cert", "", "PEM `file` with a certificate, to speak HTTPS")
	f.StringVar(&c.tlsKey, "tls-key", "", "PEM `file` with the certificate's key")
	f.Var((*flags.Duration)(&c.config.StuckAfter), "stuck-after", "how long work may stand still before the page calls it stuck")
	f.Var((*flags.Count)(&c.config.MaxNames), "max-names", "most names of one kind that get metrics of their own")
	cmd.MarkFlagsRequiredTogether("tls-cert", "tls-key")
	return cmd
}

// refuseEmpty keeps an unset shell variable from quietly turning a protection off.
func refuseEmpty(cmd *cobra.Command, names ...string) error {
	for _, name := range names {
		if flag := cmd.Flag(name); flag.Changed && flag.Value.String() == "" {
			return exit.Usagef("--%s is empty", name)
		}
	}
	return nil
}

func (c *webCommand) run(ctx context.Context) (err error) {
	if c.config.Password, err = c.loadPassword(c.passwordFile); err != nil {
		return err
	}
	policy := server.Policy{Public: c.config.Password != ""}
	if err := policy.Check(c.address); errors.Is(err, server.ErrNotLoopback) {
		return exit.Usagef("%w, so it needs a password: give --password-file or set $%s", err, passwordVariable)
	} else if err != nil {
		return exit.Usagef("%w", err)
	}
	if err := c.completeHosts(); err != nil {
		return err
	}
	var secure *tls.Config
	if c.tlsCert != "" {
		if secure, err = server.LoadTLS(readPEM, c.tlsCert, c.tlsKey, ""); err != nil {
			return err
		}
	}
	db, err := c.open()
	if err != nil {
		return err
	}
	policy.AccessFrom = fileOf(db)
	ln, err := server.Listen(c.address, policy)
	if err != nil {
		return err
	}
	scheme := "http://"
	if secure != nil {
		ln, scheme = tls.NewListener(ln, secure), "https://"
	}
	if ln.Addr().Network() == "unix" {
		scheme = ""
	}
	fmt.Fprintln(c.stderr, "listening on "+scheme+output.Printable(server.Address(ln)))
	c.config.Log = slog.New(slog.NewTextHandler(c.stderr, nil))
	return web.Serve(ctx, ln, c.withDatabase, c.config)
}

// completeHosts checks --allow-host, and adds the host of --listen and the name of this machine.
func (c *webCommand) completeHosts() error {
	for _, host := range c.config.Hosts {
		if host == "" || strings.ContainsAny(host, ":/*") {
			return exit.Usagef("--allow-host wants a host name without a scheme, a port or a wildcard, not %q", host)
		}
	}
	if host, _, err := net.SplitHostPort(c.address); err == nil && !strings.HasPrefix(c.address, "unix:") {
		c.config.Hosts = append(c.config.Hosts, host)
	}
	if host, err := os.Hostname(); err == nil && c.config.Password != "" {
		c.config.Hosts = append(c.config.Hosts, host)
	}
	return nil
}

// withDatabase is a [web.Source]. It opens the database again after its files have been replaced.
func (c *webCommand) withDatabase(use func(*rlite.DB) error) error {
	db, err := c.open()
	if err != nil {
		return err
	}
	if err = use(db); errors.Is(err, rlite.ErrLost) {
		c.mu.Lock()
		defer c.mu.Unlock()
		if c.handle == db {
			c.handle = nil
			_ = c.db.Close() // which can only report the loss again
		}
	}
	return err
}

func (c *webCommand) open() (db *rlite.DB, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.handle == nil && c.config.AllowChanges {
		c.handle, err = c.db.OpenExisting()
	} else if c.handle == nil {
		c.handle, err = c.db.Inspect()
	}
	return c.handle, err
}
