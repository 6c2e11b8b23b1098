package pubsub

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/rlitego/rlite-go/internal/engine"
)

// A replay is what [WithReplay] asks for.
type replay struct {
	log  string
	from Start
}

// WithReplay creates a durable subscription from a log. It takes the log's channels and patterns,
// and its backlog starts with the log's entries from a place on. Live messages follow with no gap
// and no repeat. From then on it does not depend on the log's limits, or on the log.
//
// The entries count toward the subscription's limits, so the default of [WithMaxBytes] is raised
// by the size of the log. Entries that are gone already are reported as dropped. A subscription
// that exists replays nothing, so a worker can give the option to [Durable.Join] at every start.
func WithReplay(log string, from Start) DurableOption {
	return DurableOption{replay: &replay{log, from}}
}

// replayIn returns the last replay among options, or nil.
func replayIn(options []DurableOption) (r *replay) {
	for _, o := range options {
		r = cmp.Or(o.replay, r)
	}
	return r
}

// ensureFromLog is [Durable.ensure] for options that have a replay.
func (d *Durable) ensureFromLog(ctx context.Context, r *replay, options []DurableOption, ifSame error) error {
	if slices.ContainsFunc(options, func(o DurableOption) bool { return o.topics }) {
		return errors.New("a replay takes its channels and patterns from the log")
	}
	options = slices.DeleteFunc(slices.Clone(options), func(o DurableOption) bool { return o.replay != nil })
	log := d.state().PubSub.Log(r.log)
	for {
		// With no names among the options, this finds a subscription and never creates one.
		err := d.ensure(ctx, options, nil)
		exists := err == nil
		if !exists && !errors.Is(err, ErrNotFound) || exists && ifSame == nil {
			return err
		}
		info, err := log.Info(ctx)
		if err != nil {
			return engine.WrapError("log", r.log, err)
		}
		if exists {
			names := []DurableOption{WithChannels(info.Config.Channels...), WithPatterns(info.Config.Patterns...)}
			if err := d.configure(ctx, func(current *DurableConfig) (*DurableConfig, error) {
				if current == nil {
					return nil, nil // it has been deleted meanwhile
				}
				want, _ := current.with(names)
				return nil, cmp.Or(current.mismatch(want), ifSame)
			}); err != nil {
				return err
			}
		}
		config := defaultsFor(options)
		config.MaxBytes += info.Bytes
		if config, err = config.with(options); err != nil {
			return err
		}
		if err := log.Replay(ctx, d.Name(), config.forEngine(), r.from.start); !errors.Is(err, ErrExists) {
			return engine.WrapError("log", r.log, err)
		}
	}
}
