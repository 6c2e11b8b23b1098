package cli

import (
	"context"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"github.com/rlitego/rlite-go/internal/cli/output"
	"github.com/rlitego/rlite-go/rlite"
)

// onExisting returns a cobra RunE function that opens an existing database and calls
// run with it.
func (a *app) onExisting(run func(context.Context, *rlite.DB, []string) error) func(*cobra.Command, []string) error {
	return onDatabase(a.db.OpenExisting, run)
}

// inspecting is like onExisting, for a command that changes nothing. It opens a file
// read-only.
func (a *app) inspecting(run func(context.Context, *rlite.DB, []string) error) func(*cobra.Command, []string) error {
	return onDatabase(a.db.Inspect, run)
}

func onDatabase(open func() (*rlite.DB, error), run func(context.Context, *rlite.DB, []string) error) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, args []string) error {
		db, err := open()
		if err != nil {
			return err
		}
		return run(cmd.Context(), db, args)
	}
}

// fileOf returns the path of the database's file, or "" on Redis.
func fileOf(db *rlite.DB) string {
	if path := db.Path(); filepath.IsAbs(path) {
		return path
	}
	return ""
}

// completeChannels is the shell completion of a channel: it offers those that have
// subscribers.
func (a *app) completeChannels(cmd *cobra.Command, _ []string, prefix string) ([]string, cobra.ShellCompDirective) {
	db, err := a.db.Inspect()
	if err != nil {
		return nil, cobra.ShellCompDirectiveNoFileComp
	}
	channels, _ := db.Channels(cmd.Context()) // a shell has no place for the error
	var offers []string
	for _, channel := range channels {
		if strings.HasPrefix(channel, prefix) && output.Printable(channel) == channel {
			offers = append(offers, channel)
		}
	}
	return offers, cobra.ShellCompDirectiveNoFileComp
}
