package main

import (
	"fmt"

	"github.com/spf13/cobra"
)

func init() { register(groupDatabase, newCheckpointCommand) }

func newCheckpointCommand(a *app) *cobra.Command {
	return &cobra.Command{
		Use:   "checkpoint",
		Short: "Fold the journal into the database file",
		Long: `Fold the journal into the database file and sync it, so that the file alone
holds everything committed so far. Other processes may keep running.`,
		Example: `  rlite --db events.db checkpoint`,
		Args:    operands(),
		RunE: func(cmd *cobra.Command, _ []string) error {
			db, err := a.openExisting()
			if err != nil {
				return err
			}
			if err := db.Checkpoint(cmd.Context()); err != nil {
				return err
			}
			fmt.Fprintf(a.stdout, "checkpointed %s\n", printable(db.Path()))
			return nil
		},
	}
}
