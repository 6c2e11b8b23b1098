package sample

import (
	"compress/gzip"
	"errors"
	"io"
	"os"
	"path/filepath"
	"strings"
)

// Unpack writes the saved sample dir/name.db.gz to path, with its journal if it has one.
func Unpack(dir, name, path string) {
	prefix := filepath.Join(dir, name+".db")
	for _, file := range must(filepath.Glob(prefix + "*.gz")) {
		in, suffix := must(os.Open(file)), strings.TrimSuffix(strings.TrimPrefix(file, prefix), ".gz")
		ok(os.WriteFile(path+suffix, must(io.ReadAll(must(gzip.NewReader(in)))), 0o600))
		ok(in.Close())
	}
	must(os.Stat(path))
}

// Save is the inverse of Unpack. It never replaces a sample.
func Save(dir, name, path string) {
	for _, file := range must(filepath.Glob(path + "*")) {
		saved := filepath.Join(dir, name+".db"+strings.TrimPrefix(file, path)+".gz")
		out := must(os.OpenFile(saved, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o644))
		packer := must(gzip.NewWriterLevel(out, gzip.BestCompression))
		must(packer.Write(must(os.ReadFile(file))))
		ok(errors.Join(packer.Close(), out.Close()))
	}
}

// Folder returns the content of the regular files beside path, by name.
func Folder(path string) map[string]string {
	files, dir := map[string]string{}, filepath.Dir(path)
	for _, entry := range must(os.ReadDir(dir)) {
		if entry.Type().IsRegular() {
			files[entry.Name()] = string(must(os.ReadFile(filepath.Join(dir, entry.Name()))))
		}
	}
	return files
}
