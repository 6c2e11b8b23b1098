package journal

import (
	"bytes"
	"path/filepath"
	"testing"
	"time"

	"github.com/rlitego/rlite-go/internal/store/dberr"
)

func openAlone(t testing.TB) *Journal {
	t.Helper()
	j, alone, err := Open(filepath.Join(t.TempDir(), "journal"), nil, time.Minute)
	if err != nil || !alone {
		t.Fatal(alone, err)
	}
	t.Cleanup(j.Close)
	if err := j.Format(Setup{SegmentSize: MinSize, Like: j.info}); err != nil {
		t.Fatal(err)
	}
	return j
}

// commitAll replaces the chain by one new segment, commits as many of records as fit, and
// returns the segment's log.
func commitAll(j *Journal, records [][]byte) (log []byte, committed [][]byte) {
	for _, old := range j.Chain(j.Tail()) {
		label, _, _ := ReadLabel(old.Log)
		j.Seal(&old, label, Cursor{Offset: old.End}, false)
		j.Release(&old)
	}
	dberr.Must(j.Start(0))
	seg := j.Chain(j.Tail())[0]
	_, at, _ := ReadLabel(seg.Log)
	for _, record := range records {
		if start := int(at.Offset) + RecordHeader; len(record) > 0 && start+len(record) <= len(seg.Log) {
			j.Commit(&seg, &at, uint32(start+copy(seg.Log[start:], record)))
			committed = append(committed, record)
		}
	}
	return seg.Log, committed
}

func readAll(log []byte) (records [][]byte) {
	_, at, err := ReadLabel(log)
	for err == nil {
		start, ok := at.Next(log)
		if !ok {
			break
		}
		records = append(records, log[start:at.Offset])
	}
	return records
}

// FuzzReader overwrites a stretch of a log and cuts it short. The reader must return
// just the records before the first changed byte.
func FuzzReader(f *testing.F) {
	j := openAlone(f)
	f.Add([]byte("one,two,three"), uint16(0), []byte{}, uint16(MinSize))
	f.Add([]byte("one,two,three"), uint16(LabelSize+11), []byte{0xff, 0xff, 0xff, 0xff}, uint16(MinSize))
	f.Add([]byte("one,two,three"), uint16(8), []byte{2}, uint16(LabelSize+13))
	f.Add([]byte("one,two,three"), uint16(LabelSize+19), []byte("T"), uint16(MinSize))
	f.Fuzz(func(t *testing.T, content []byte, at uint16, junk []byte, size uint16) {
		clear(j.mapping[HeaderSize : HeaderSize+MinSize])
		sound, committed := commitAll(j, bytes.Split(content, []byte(",")))
		log := bytes.Clone(sound)
		copy(log[int(at)%len(log):], junk)
		log = log[:min(int(size), len(log))]
		valid, end := 0, LabelSize
		for _, record := range committed {
			if end += RecordHeader + len(record); end <= len(log) && bytes.Equal(log[:end], sound[:end]) {
				valid++
			}
		}
		got := readAll(log)
		if len(got) != valid || !bytes.Equal(bytes.Join(got, []byte(",")), bytes.Join(committed[:valid], []byte(","))) {
			t.Fatalf("read %q, want %q", got, committed[:valid])
		}
	})
}

// The old log's second record is in place behind the new log's first, which is the
// same as the old one's, as is the state that both continue.
func TestRecordOfAnEarlierLogIsNotRead(t *testing.T) {
	j := openAlone(t)
	commitAll(j, [][]byte{[]byte("same"), []byte("old")})
	log, _ := commitAll(j, [][]byte{[]byte("same")})
	if got := readAll(log); len(got) != 1 {
		t.Fatalf("read %q", got)
	}
}
