package main

import (
	"fmt"

	"github.com/spf13/cobra"
)

func init() { register(groupDatabase, newGCCommand) }

func newGCCommand(a *app) *cobra.Command {
	return &cobra.Command{
		Use:   "gc",
		Short: "Remove what dead processes left behind",
		Long: `Remove the subscriptions, inboxes and files of processes that have died.
Publishing, opening the database and checkpoints do this too, so it is rarely
needed.`,
		Example: `  rlite --db events.db gc`,
		Args:    operands(),
		RunE: func(cmd *cobra.Command, _ []string) error {
			db, err := a.openExisting()
			if err != nil {
				return err
			}
			// Opening has swept already, so GC's own count would mislead.
			if _, err := db.GC(cmd.Context()); err != nil {
				return err
			}
			info, err := db.Info(cmd.Context())
			if err != nil {
				return err
			}
			fmt.Fprintf(a.stdout, "swept; %s left\n", plural(len(info.PubSub.Subscribers), "live subscriber"))
			return nil
		},
	}
}
