package input

import (
	"bytes"
	"encoding/binary"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"unicode/utf16"
)

func TestTextFilesAsEditorsSaveThem(t *testing.T) {
	read := func(content []byte) (string, error) {
		path := filepath.Join(t.TempDir(), "file")
		if err := os.WriteFile(path, content, 0o600); err != nil {
			t.Fatal(err)
		}
		lines, err := ReadTextFile(path)
		return string(bytes.Join(lines, []byte("|"))), err
	}
	for text, want := range map[string]string{
		"sécret 🔑":             "sécret 🔑",
		"\ufeffsecret\r\n":     "secret",
		"\r\n secret \r\n\r\n": " secret ",
		"one\rtwo\r":           "one|two",
	} {
		forms := [][]byte{[]byte(text)}
		for _, order := range []binary.ByteOrder{binary.LittleEndian, binary.BigEndian} {
			for _, units := range []any{utf16.Encode([]rune(text)), []rune(text)} {
				var form bytes.Buffer
				if err := binary.Write(&form, order, units); err != nil {
					t.Fatal(err)
				}
				forms = append(forms, form.Bytes())
			}
		}
		for _, form := range forms {
			if got, err := read(form); got != want || err != nil {
				t.Errorf("%q reads as %q, %v; want %q", form, got, err, want)
			}
		}
	}
	if _, err := read([]byte("\xff\xfes\x00e")); err == nil || !strings.HasSuffix(err.Error(), "is not valid UTF-16") {
		t.Errorf("half a character gave %v", err)
	}
}
