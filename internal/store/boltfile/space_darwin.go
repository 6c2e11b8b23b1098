package boltfile

import (
	"errors"
	"os"
)

// APFS copies a block when it is written, so a reserved block promises nothing.
func preallocate(*os.File, int64, int64) error { return errors.ErrUnsupported }

func dropPages(uintptr, int64) {}
