// Outbox keeps orders in SQLite, and publishes a message for each order that it commits.
//
//	outbox order ITEM   store an order and its message in one SQLite transaction
//	outbox relay        move messages from SQLite to rlite until Ctrl-C
package main

import (
	"context"
	"crypto/rand"
	"database/sql"
	"errors"
	"log"
	"os"
	"os/signal"
	"syscall"
	"time"

	_ "github.com/mattn/go-sqlite3"

	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
)

const schema = `
CREATE TABLE IF NOT EXISTS orders (id INTEGER PRIMARY KEY, item TEXT NOT NULL);
CREATE TABLE IF NOT EXISTS outbox (seq INTEGER PRIMARY KEY, id TEXT NOT NULL UNIQUE, payload BLOB NOT NULL)`

func main() {
	if err := run(os.Args[1:]); err != nil && !errors.Is(err, context.Canceled) {
		log.Fatal(err)
	}
}

func run(args []string) error {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	shop, err := sql.Open("sqlite3", "shop.db?_journal_mode=WAL&_synchronous=FULL&_busy_timeout=5000")
	if err != nil {
		return err
	}
	defer shop.Close()
	if _, err := shop.ExecContext(ctx, schema); err != nil {
		return err
	}

	switch {
	case len(args) == 2 && args[0] == "order":
		return order(ctx, shop, args[1])
	case len(args) == 1 && args[0] == "relay":
		return relay(ctx, shop)
	}
	return errors.New("usage: outbox order ITEM | relay")
}

// order commits the order and its message together. The message's id is random, because SQLite
// uses the numbers of deleted rows again.
func order(ctx context.Context, shop *sql.DB, item string) error {
	tx, err := shop.BeginTx(ctx, nil)
	if err != nil {
		return err
	}
	defer tx.Rollback() //nolint:errcheck // it does nothing after Commit
	if _, err := tx.ExecContext(ctx, "INSERT INTO orders (item) VALUES (?)", item); err != nil {
		return err
	}
	if _, err := tx.ExecContext(ctx, "INSERT INTO outbox (id, payload) VALUES (?, ?)", rand.Text(), []byte(item)); err != nil {
		return err
	}
	return tx.Commit()
}

func relay(ctx context.Context, shop *sql.DB) error {
	// A message must be on disk here before it is deleted there, or a power loss could take both.
	db, err := rlite.Open("rlite.db", rlite.WithSync(rlite.SyncAlways))
	if err != nil {
		return err
	}
	defer db.Close()
	err = db.Durable("shipping").Create(ctx, pubsub.WithChannels("purchases"), pubsub.WithDurableOverflow(pubsub.Block))
	if err != nil && !errors.Is(err, pubsub.ErrExists) {
		return err
	}

	for {
		if err := relayOldest(ctx, shop, db); errors.Is(err, sql.ErrNoRows) {
			time.Sleep(100 * time.Millisecond)
		} else if err != nil {
			return err
		}
	}
}

// relayOldest sends one message and deletes its row. If the relay dies in between, the next one
// sends the message again, and rlite drops the repeat.
func relayOldest(ctx context.Context, shop *sql.DB, db *rlite.DB) error {
	p := pubsub.Publication{Channel: "purchases", DedupWindow: 24 * time.Hour}
	err := shop.QueryRowContext(ctx, "SELECT id, payload FROM outbox ORDER BY seq LIMIT 1").Scan(&p.DedupID, &p.Payload)
	if err != nil {
		return err
	}
	if _, err := db.Send(ctx, p); err != nil && !errors.Is(err, pubsub.ErrDuplicate) {
		return err
	}
	_, err = shop.ExecContext(ctx, "DELETE FROM outbox WHERE id = ?", p.DedupID)
	return err
}
