package cli

import (
	"crypto/tls"
	"errors"

	"github.com/spf13/cobra"

	"github.com/rlitego/rlite-go/internal/cli/exit"
	"github.com/rlitego/rlite-go/internal/wire/server"
	"github.com/rlitego/rlite-go/rlite"
)

// barbershopQueue is the priority queue that Barbershop's clients use.
const barbershopQueue = "default"

// barbershopFlags are serve's flags for the Barbershop protocol.
type barbershopFlags struct {
	addresses []string
	public    bool
}

func (c *serveCommand) addBarbershopFlags(cmd *cobra.Command) {
	f := cmd.Flags()
	f.StringArrayVar(&c.barbershop.addresses, "barbershop", nil,
		"`address` on which to speak Barbershop's protocol, for the priority queue \""+barbershopQueue+"\"; Redis's is then spoken only with --listen")
	f.BoolVar(&c.barbershop.public, "barbershop-public", false, "let --barbershop be an address other than loopback, though it has no password")
	cmd.PreRunE = func(*cobra.Command, []string) error {
		if c.barbershop.public && len(c.barbershop.addresses) == 0 {
			return exit.Usagef("--barbershop-public needs --barbershop")
		}
		if len(c.barbershop.addresses) > 0 && !f.Changed("listen") {
			c.addresses = nil
		}
		return nil
	}
}

func (c *serveCommand) listenForBarbershop(db *rlite.DB, secure *tls.Config) error {
	protocol := server.NewBarbershop(db.PriorityQueue(barbershopQueue), buildVersion())
	for _, address := range c.barbershop.addresses {
		err := c.listen(address, server.Policy{Public: c.barbershop.public, AccessFrom: fileOf(db)}, protocol, secure)
		if errors.Is(err, server.ErrNotLoopback) {
			return exit.Usagef("%w, and Barbershop's protocol has no password: to let in all who can reach it, give --barbershop-public", err)
		} else if err != nil {
			return err
		}
	}
	return nil
}
