package cli

import (
	"bytes"
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/rlitego/rlite-go/internal/cli/exit"
	"github.com/rlitego/rlite-go/internal/cli/flags"
	"github.com/rlitego/rlite-go/internal/cli/input"
	"github.com/rlitego/rlite-go/internal/cli/output"
	"github.com/rlitego/rlite-go/internal/cli/usage"
	"github.com/rlitego/rlite-go/internal/wire/command"
	"github.com/rlitego/rlite-go/internal/wire/resp"
	"github.com/rlitego/rlite-go/internal/wire/server"
	"github.com/rlitego/rlite-go/rlite"
)

const (
	defaultListen    = "127.0.0.1:6379"
	defaultMaxMemory = 256 << 20
	passwordVariable = "RLITE_PASSWORD"
)

func init() { register(groupPubSub, newServeCommand) }

// A serveCommand is the flags of serve, and the endpoints that it has opened.
type serveCommand struct {
	*app
	addresses                    []string
	passwordFile                 string
	tlsCert, tlsKey, tlsClientCA string
	maxConns, maxArgs            int
	maxMemory                    int64
	barbershop                   barbershopFlags

	endpoints []server.Endpoint
}

func newServeCommand(a *app) *cobra.Command {
	c := &serveCommand{app: a, maxArgs: command.DefaultMaxArgs}
	cmd := &cobra.Command{
		Use:   "serve",
		Short: "Let Redis clients use the database",
		Long: `Speak Redis's pub/sub commands on a socket, for redis-cli and for clients in any
language. They and the processes that open the file see each other's messages.

An address other than loopback or a Unix socket needs a password, from
--password-file or $` + passwordVariable + `. A Unix socket takes the database's
permissions. SIGTERM or Ctrl-C sends clients what they are owed, then stops.`,
		Example: `  rlite --db events.db serve
  rlite --db events.db serve --listen unix:events.sock
  rlite serve --listen :6380 --password-file secret --tls-cert cert.pem --tls-key key.pem`,
		Args: usage.Operands(),
		RunE: func(cmd *cobra.Command, _ []string) error {
			if err := refuseEmpty(cmd, "password-file", "tls-cert", "tls-key", "tls-client-ca"); err != nil {
				return err
			}
			return c.run(cmd.Context())
		},
	}
	f := cmd.Flags()
	f.StringArrayVar(&c.addresses, "listen", []string{defaultListen}, "`address` to listen on, HOST:PORT or unix:PATH; may be repeated")
	f.StringVar(&c.passwordFile, "password-file", "", "`file` with the password that clients must give (default $"+passwordVariable+")")
	f.StringVar(&c.tlsCert, "tls-cert", "", "PEM `file` with a certificate; TCP addresses then speak TLS only")
	f.StringVar(&c.tlsKey, "tls-key", "", "PEM `file` with the certificate's key")
	f.StringVar(&c.tlsClientCA, "tls-client-ca", "", "PEM `file` with authorities, one of which must have signed each client's certificate")
	f.Var((*flags.Count)(&c.maxConns), "max-connections", fmt.Sprintf("most clients at once (default %d, or a third of the limit on open files)", server.DefaultMaxConns))
	f.Var((*flags.Count)(&c.maxArgs), "max-args", "most arguments in one command")
	f.Var(flags.Size(&c.maxMemory, 1<<20, 1<<40), "max-memory", "most memory that all Redis clients may hold together (default 256MiB, or four times --max-message-size)")
	f.Lookup("max-memory").DefValue = "0" // the help then leaves it out
	c.addBarbershopFlags(cmd)
	cmd.MarkFlagsRequiredTogether("tls-cert", "tls-key")
	return cmd
}

func (c *serveCommand) run(ctx context.Context) error {
	defer func() {
		for _, e := range c.endpoints {
			_ = e.Listener.Close() // for a failure before Serve, which closes them too
		}
	}()
	password, err := c.loadPassword(c.passwordFile)
	if err != nil {
		return err
	}
	for _, address := range c.addresses {
		if err := (server.Policy{Public: password != ""}).Check(address); errors.Is(err, server.ErrNotLoopback) {
			return exit.Usagef("%w, so it needs a password: give --password-file or set $%s", err, passwordVariable)
		} else if err != nil {
			return exit.Usagef("%w", err)
		}
	}
	secure, err := c.loadTLS()
	if err != nil {
		return err
	}
	db, err := c.db.Open()
	if err != nil {
		return err
	}
	log := slog.New(slog.NewTextHandler(c.stderr, nil))
	if err := c.listenForRedis(db, password, secure, log); err != nil {
		return err
	}
	if err := c.listenForBarbershop(db, secure); err != nil {
		return err
	}
	for _, e := range c.endpoints {
		line := "listening on " + output.Printable(server.Address(e.Listener))
		if _, ok := e.Protocol.(*server.Barbershop); ok {
			line += " for Barbershop"
		}
		if e.TLS != nil {
			line += " with TLS"
		}
		fmt.Fprintln(c.stderr, line)
	}
	return server.Serve(ctx, server.Options{MaxConns: c.maxConns, Log: log}, c.endpoints...)
}

func (c *serveCommand) listenForRedis(db *rlite.DB, password string, secure *tls.Config, log *slog.Logger) error {
	redis := command.NewService(db, command.Config{
		Password:  password,
		MaxBulk:   int(max(c.db.MaxMessageSize, c.db.MaxNameSize)),
		MaxArgs:   c.maxArgs,
		MaxMemory: int(cmp.Or(c.maxMemory, max(defaultMaxMemory, 4*c.db.MaxMessageSize))),
		Log:       log,
	})
	for _, address := range c.addresses {
		if err := c.listen(address, server.Policy{Public: password != "", AccessFrom: fileOf(db)}, redis, secure); err != nil {
			return err
		}
	}
	return nil
}

// listen adds an endpoint.
func (c *serveCommand) listen(address string, policy server.Policy, protocol server.Protocol, secure *tls.Config) error {
	ln, err := server.Listen(address, policy)
	if errors.Is(err, server.ErrAddress) {
		return exit.Usagef("%w", err)
	} else if err != nil {
		return err
	}
	e := server.Endpoint{Listener: ln, Protocol: protocol}
	if ln.Addr().Network() == "tcp" {
		e.TLS = secure
	}
	c.endpoints = append(c.endpoints, e)
	return nil
}

// loadPassword returns "" if there is none. There is no flag for the password
// itself, since any user can read a command line.
func (a *app) loadPassword(file string) (string, error) {
	password, source := os.Getenv(passwordVariable), "$"+passwordVariable
	if file != "" {
		var err error
		if password, err = readPassword(file); err != nil {
			return "", fmt.Errorf("read the password: %w", err)
		}
		source = file
	}
	if strings.TrimSpace(password) != password {
		a.warn("warning: the password in " + source + " starts or ends with a space, which is part of it")
	}
	if len(password) > resp.MaxGuestBulk {
		return "", fmt.Errorf("the password in %s is longer than %d bytes", source, resp.MaxGuestBulk)
	}
	return password, nil
}

func readPassword(path string) (string, error) {
	lines, err := input.ReadTextFile(path)
	if err != nil {
		return "", err
	}
	if len(lines) != 1 {
		return "", fmt.Errorf("%s must hold one line that is not empty", path)
	}
	return string(lines[0]), nil
}

// readPEM reads a PEM file, which may also have been indented as it was pasted.
func readPEM(path string) (text []byte, err error) {
	lines, err := input.ReadTextFile(path)
	for _, line := range lines {
		text = append(append(text, bytes.TrimSpace(line)...), '\n')
	}
	return text, err
}

// loadTLS returns nil if TLS is not asked for.
func (c *serveCommand) loadTLS() (*tls.Config, error) {
	switch {
	case c.tlsCert != "":
		return server.LoadTLS(readPEM, c.tlsCert, c.tlsKey, c.tlsClientCA)
	case c.tlsClientCA != "":
		return nil, exit.Usagef("--tls-client-ca needs --tls-cert and --tls-key")
	}
	return nil, nil
}
