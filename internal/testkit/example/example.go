// Package example is the set-up that the Examples of the public packages share.
package example

import (
	"errors"
	"log"
	"os"
	"path/filepath"

	"github.com/rlitego/rlite-go/rlite"
)

// Open is [rlite.Open] in a temporary folder, which done removes.
func Open() (db *rlite.DB, done func()) {
	dir, err := os.MkdirTemp("", "example")
	Check(err)
	db, err = rlite.Open(filepath.Join(dir, "events.db"))
	Check(err)
	return db, func() { Check(errors.Join(db.Close(), os.RemoveAll(dir))) }
}

// Check ends the program at an error.
func Check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
