package cli

import (
	"errors"

	"github.com/spf13/cobra"

	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
)

// withIfNotExists adds --if-not-exists to a create command, whose RunE must be set.
func withIfNotExists(cmd *cobra.Command) *cobra.Command {
	allowed := cmd.Flags().Bool("if-not-exists", false, "succeed if it exists already, and leave it as it is")
	create := cmd.RunE
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		err := create(cmd, args)
		if *allowed && (errors.Is(err, rlite.ErrExists) || errors.Is(err, pubsub.ErrMismatch)) {
			return nil
		}
		return err
	}
	return cmd
}
