package faults

import (
	"bytes"
	"fmt"
	"io"
	"maps"
	"math"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
)

const (
	pageSize   = 4096
	sectorSize = 512
)

// A disk follows one folder, and knows all that a power loss could leave of it.
// Each name, each file's size and each page has versions: first the one that was
// last synced, then every one seen since. Any of them may be what survives,
// whatever survives of the others.
type disk struct {
	dir   string
	names map[string][]*diskFile // nil for "no such file"
	files map[uint64]*diskFile   // by inode
}

type diskFile struct {
	file  *os.File // open, so that its inode is not used again
	sizes []int
	pages [][][]byte
}

// An image is the content of a folder.
type image map[string][]byte

var zeroPage = make([]byte, pageSize)

func last[T any](versions []T) T { return versions[len(versions)-1] }

// newDisk takes what is in dir as synced.
func newDisk(dir string) *disk {
	d := &disk{dir: dir, names: map[string][]*diskFile{}, files: map[uint64]*diskFile{}}
	d.observe()
	d.syncNames()
	for _, f := range d.files {
		f.sync(0, math.MaxInt)
	}
	return d
}

func (d *disk) close() {
	for _, f := range d.files {
		f.file.Close()
	}
}

func inodeOf(info os.FileInfo) uint64 { return info.Sys().(*syscall.Stat_t).Ino }

// observe adds the present state to the versions.
func (d *disk) observe() {
	present := map[string]*diskFile{}
	for _, entry := range dbtest.Must(os.ReadDir(d.dir)) {
		if _, ok := d.names[entry.Name()]; !ok && entry.Type().IsRegular() {
			d.names[entry.Name()] = []*diskFile{nil}
		}
	}
	for name, versions := range d.names {
		if file, err := os.Open(filepath.Join(d.dir, name)); err == nil {
			inode := inodeOf(dbtest.Must(file.Stat()))
			if d.files[inode] == nil {
				d.files[inode] = &diskFile{file: file, sizes: []int{0}}
			} else {
				file.Close()
			}
			present[name] = d.files[inode]
			present[name].observe()
		}
		if last(versions) != present[name] {
			d.names[name] = append(versions, present[name])
		}
	}
}

func (f *diskFile) observe() {
	data := make([]byte, dbtest.Must(f.file.Stat()).Size())
	n, err := f.file.ReadAt(data, 0)
	if err != io.EOF {
		dbtest.OK(err)
	}
	if last(f.sizes) != n {
		f.sizes = append(f.sizes, n)
	}
	for i := 0; i*pageSize < n || i < len(f.pages); i++ {
		if i == len(f.pages) {
			f.pages = append(f.pages, [][]byte{zeroPage})
		}
		page := data[min(i*pageSize, n):min((i+1)*pageSize, n)]
		if old := last(f.pages[i]); !bytes.Equal(old[:len(page)], page) || !bytes.Equal(old[len(page):], zeroPage[len(page):]) {
			f.pages[i] = append(f.pages[i], slices.Concat(page, zeroPage[len(page):]))
		}
	}
}

// sync forgets all but the latest version of the size and of the pages in a range.
func (f *diskFile) sync(start, end int) {
	f.sizes = []int{last(f.sizes)}
	for i := start / pageSize; i < len(f.pages) && i*pageSize < end; i++ {
		f.pages[i] = [][]byte{last(f.pages[i])}
	}
}

func (d *disk) syncNames() {
	for name, versions := range d.names {
		if d.names[name] = []*diskFile{last(versions)}; last(versions) == nil {
			delete(d.names, name)
		}
	}
}

// sync does what the call asks for. A caller that has just been killed syncs nothing.
func (d *disk) sync(c *call) {
	if c.name() == "msync" {
		inode, offset := mappedAt(c.thread, c.args[0])
		if f := d.files[inode]; f != nil {
			f.sync(offset, offset+int(c.args[1]))
		}
		return
	}
	info, err := os.Stat(c.file())
	switch {
	case err != nil:
	case os.SameFile(info, dbtest.Must(os.Stat(d.dir))):
		d.syncNames()
	case d.files[inodeOf(info)] != nil:
		d.files[inodeOf(info)].sync(0, math.MaxInt)
	}
}

// mappedAt returns the file and the offset in it that an address of a thread shows.
func mappedAt(thread uint32, addr uint64) (inode uint64, offset int) {
	regions, _ := os.ReadFile(fmt.Sprintf("/proc/%d/maps", thread))
	for line := range strings.Lines(string(regions)) {
		var start, end, base uint64
		var access, device string
		dbtest.Must(fmt.Sscanf(line, "%x-%x %s %x %s %d", &start, &end, &access, &base, &device, &inode))
		if start <= addr && addr < end {
			return inode, int(base + addr - start)
		}
	}
	return 0, 0
}

// cut returns what a power loss might leave. Each name, size and page is as it was
// last synced, or with the probability written is some later version or a mixture.
func (d *disk) cut(random *rand.Rand, written float64) image {
	choose := func(versions int) int {
		switch {
		case random.Float64() >= written:
			return 0
		case random.IntN(3) > 0:
			return versions - 1
		}
		return random.IntN(versions)
	}
	img := image{}
	for _, name := range slices.Sorted(maps.Keys(d.names)) {
		f := d.names[name][choose(len(d.names[name]))]
		if f == nil {
			continue
		}
		data := make([]byte, 0, len(f.pages)*pageSize)
		for _, versions := range f.pages {
			data = append(data, versions[choose(len(versions))]...)
			if page := data[len(data)-pageSize:]; len(versions) > 1 && random.IntN(4) == 0 {
				// Torn: by sectors, or like a disk that stops anywhere, near the start.
				other := versions[choose(len(versions))]
				for at := 0; at < pageSize; at += sectorSize {
					if from := at + random.IntN(2)*random.IntN(100); random.IntN(2) == 0 {
						copy(page[from:at+sectorSize], other[from:])
					}
				}
			}
		}
		img[name] = data[:f.sizes[choose(len(f.sizes))]]
	}
	return img
}

// writeTo makes img the content of dir.
func (img image) writeTo(dir string) {
	for _, entry := range dbtest.Must(os.ReadDir(dir)) {
		dbtest.OK(os.Remove(filepath.Join(dir, entry.Name())))
	}
	for name, data := range img {
		dbtest.OK(os.WriteFile(filepath.Join(dir, name), data, 0o600))
	}
}
