package journal

import (
	"errors"
	"io"
	"slices"
	"unsafe"
)

// A Leftover is the content of a journal that its last processes did not delete.
type Leftover struct {
	Found    bool   // the file was there before this handle, though it may be empty
	File     []byte // all of it
	Segments []Found
}

// A Found is a segment whose label is valid.
type Found struct {
	Label
	Log   []byte // from the label to the end of the file
	First Cursor
}

// ReadLeftover reads the file without trusting any of it. The caller is alone.
func (j *Journal) ReadLeftover() (Leftover, error) {
	info, err := j.file.Stat()
	if err != nil {
		return Leftover{}, err
	}
	l := Leftover{Found: !j.created, File: make([]byte, min(info.Size(), regions(MaxSize)[1].end()))}
	if _, err := j.file.ReadAt(l.File, 0); err != nil && !errors.Is(err, io.EOF) {
		return Leftover{}, err
	}
	if _, ok := l.Format1(); ok {
		return l, nil
	}
	for at := HeaderSize; at < len(l.File); at += pageSize {
		label, first, err := ReadLabel(l.File[at:])
		if err == nil {
			l.Segments = append(l.Segments, Found{Label: label, Log: l.File[at:], First: first})
		} else if !errors.Is(err, ErrNoLabel) {
			return l, err
		}
	}
	return l, nil
}

// Foreign reports whether the file has content that no journal would have.
func (l Leftover) Foreign() bool {
	_, labelled := l.Format1()
	return !labelled && len(l.Segments) == 0 && !isOurs(l.File) && !isFormat1(l.File) && hasContent(l.File)
}

func hasContent(data []byte) bool {
	return slices.ContainsFunc(data, func(b byte) bool { return b != 0 })
}

// Ends returns where the header says that the records of each segment in the chain end.
// It is only a hint, by which recovery can tell that something is missing.
func (l Leftover) Ends() map[Seq]uint32 {
	var h header
	const table, entrySize = unsafe.Offsetof(h.segments), unsafe.Sizeof(segmentEntry{})
	ends := map[Seq]uint32{}
	if !isOurs(l.File) || len(l.File) < int(table+MaxSegments*entrySize) {
		return ends
	}
	tail := Mark(le.Uint64(l.File[unsafe.Offsetof(h.tail):]))
	for i := range uintptr(MaxSegments) {
		entry := l.File[table+i*entrySize:]
		id, end := le.Uint64(entry), le.Uint32(entry[unsafe.Offsetof(h.segments[0].end):])
		if Seq(id) == tail.Seq() {
			end = tail.Offset()
		}
		if id != 0 && !tail.Seq().Before(Seq(id)) && end > LabelSize {
			ends[Seq(id)] = end
		}
	}
	return ends
}

// Offsets and sizes in a journal of format 1, which has a single log.
const (
	format1Epoch     = 12
	format1Tail      = 384
	format1Log       = 16 << 10
	format1LabelSize = 64
)

// A Format1 is a journal of format 1.
type Format1 struct {
	// Database, Generation and Salt identify the state of the file that Log continues.
	Database         [16]byte
	Generation, Salt uint64
	Log              []byte
	First            Cursor
	End              uint32 // where the header says that the records end, or 0
	Damaged          bool   // it has records, but no valid label
}

// Format1 returns the content as a journal of format 1, and whether it has that format's
// label.
func (l Leftover) Format1() (old Format1, labelled bool) {
	if isOurs(l.File) {
		return old, false
	}
	restarting := false
	if len(l.File) >= format1Tail+8 {
		tail := le.Uint64(l.File[format1Tail:])
		if restarting = isFormat1(l.File) && le.Uint32(l.File[format1Epoch:]) > uint32(tail>>32); !restarting {
			old.End = uint32(tail)
		}
	}
	old.Log = l.File[min(format1Log, len(l.File)):]
	first, version, err := checkLabel(old.Log, format1LabelSize)
	if err != nil || version != 1 {
		old.Damaged = isFormat1(l.File) && !restarting && len(l.Segments) == 0 && (old.End > format1LabelSize || hasContent(old.Log))
		return old, false
	}
	old.Database, old.Generation, old.Salt, old.First = [16]byte(old.Log[16:32]), le.Uint64(old.Log[32:]), le.Uint64(old.Log[40:]), first
	return old, true
}
