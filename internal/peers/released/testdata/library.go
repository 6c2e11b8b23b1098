// Library is compiled into a released version. It does what each line of its input says to
// the database at its argument, and answers "ok", "ErrNewerFormat" or another error.
package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"os"

	"github.com/rlitego/rlite-go/internal/testkit/sample"
	"github.com/rlitego/rlite-go/rlite"
)

func main() {
	ctx := context.Background()
	var db *rlite.DB
	for lines := bufio.NewScanner(os.Stdin); lines.Scan(); {
		var err error
		switch lines.Text() {
		case "open":
			db, err = rlite.Open(os.Args[1], rlite.WithJournalSize(1<<20))
		case "fill":
			sample.Fill(ctx, db)
		case "verify":
			err = errors.Join(db.Check(ctx, nil), sample.Verify(ctx, db))
		case "check":
			err = db.Check(ctx, nil)
		case "close":
			err = db.Close()
		default:
			err = errors.New("unknown request")
		}
		switch {
		case err == nil:
			fmt.Println("ok")
		case errors.Is(err, rlite.ErrNewerFormat):
			fmt.Println("ErrNewerFormat")
		default:
			fmt.Printf("%q\n", err)
		}
	}
}
