package output

import (
	"bytes"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"maps"
	"reflect"
	"slices"
	"strings"
	"time"
	"unicode/utf8"
)

// PrintJSON prints the result of [MarshalJSON] as an indented document.
func (s *Stream) PrintJSON(v any) error {
	compact, err := MarshalJSON(v)
	if err != nil {
		return err
	}
	var document bytes.Buffer
	if err := json.Indent(&document, append(compact, '\n'), "", "  "); err != nil {
		return err
	}
	_, err = document.WriteTo(s)
	return err
}

// MarshalJSON is like json.Marshal, with three differences. Times are in UTC. All
// control characters are escaped. A field whose text is not UTF-8 is given in base64,
// with "_base64" after its name.
func MarshalJSON(v any) ([]byte, error) { return appendJSON(nil, reflect.ValueOf(v)) }

func appendJSON(dst []byte, v reflect.Value) (_ []byte, err error) {
	value := v.Interface()
	if t, ok := value.(time.Time); ok {
		value = t.UTC()
	}
	switch _, marshals := value.(interface{ MarshalText() ([]byte, error) }); {
	case marshals:
	case v.Kind() == reflect.String:
		return appendJSONString(dst, []byte(v.String())), nil
	case v.Kind() == reflect.Struct:
		return appendJSONObject(dst, v)
	case v.Kind() == reflect.Slice:
		dst = append(dst, '[')
		for i := 0; i < v.Len() && err == nil; i++ {
			dst, err = appendJSON(appendComma(dst), v.Index(i))
		}
		return append(dst, ']'), err
	}
	text, err := json.Marshal(value)
	return append(dst, text...), err
}

// appendJSONObject appends the fields of v that have a name in a json tag.
func appendJSONObject(dst []byte, v reflect.Value) (_ []byte, err error) {
	dst = append(dst, '{')
	for _, field := range reflect.VisibleFields(v.Type()) {
		name, option, _ := strings.Cut(field.Tag.Get("json"), ",")
		value := v.FieldByIndex(field.Index)
		if name == "" || name == "-" || option == "omitzero" && value.IsZero() {
			continue
		}
		if binary := asBinary(value.Interface()); binary != nil {
			text, _ := json.Marshal(binary) // bytes cannot fail
			dst = fmt.Appendf(appendComma(dst), `"%s_base64":%s`, name, text)
		} else if dst, err = appendJSON(fmt.Appendf(appendComma(dst), `"%s":`, name), value); err != nil {
			return nil, err
		}
	}
	return append(dst, '}'), nil
}

// asBinary returns a string, or a list of them, as bytes if any of it is not
// UTF-8. Otherwise it returns nil.
func asBinary(value any) any {
	notText := func(s string) bool { return !utf8.ValidString(s) }
	if text, ok := value.(string); ok && notText(text) {
		return []byte(text)
	}
	if texts, ok := value.([]string); ok && slices.ContainsFunc(texts, notText) {
		list := make([][]byte, len(texts))
		for i, text := range texts {
			list[i] = []byte(text)
		}
		return list
	}
	return nil
}

// appendComma appends a comma, unless an object or an array has just been opened.
func appendComma(dst []byte) []byte {
	if last := dst[len(dst)-1]; last == '{' || last == '[' {
		return dst
	}
	return append(dst, ',')
}

// appendJSONField appends "name":"value", or "name_base64":"…" if value is not
// UTF-8.
func appendJSONField(dst []byte, name string, value []byte) []byte {
	dst = append(append(dst, '"'), name...)
	if !utf8.Valid(value) {
		return append(base64.StdEncoding.AppendEncode(append(dst, `_base64":"`...), value), '"')
	}
	return appendJSONString(append(dst, `":`...), value)
}

// appendJSONString escapes all control characters, even those that JSON lets stand.
func appendJSONString(dst, text []byte) []byte {
	dst = append(dst, '"')
	for _, r := range string(text) {
		switch {
		case r == '"' || r == '\\':
			dst = append(dst, '\\', byte(r))
		case r == '\n':
			dst = append(dst, `\n`...)
		case r == '\t':
			dst = append(dst, `\t`...)
		case isControl(r):
			dst = fmt.Appendf(dst, `\u%04x`, r)
		default:
			dst = utf8.AppendRune(dst, r)
		}
	}
	return append(dst, '"')
}

// appendJSONHeaders appends "headers" and an object. Headers whose name or value is not UTF-8 go
// into a second object, "headers_base64", with both in base64.
func appendJSONHeaders(dst []byte, headers map[string]string) []byte {
	dst = append(dst, `"headers":{`...)
	if len(headers) == 0 {
		return append(dst, '}')
	}
	var binary []string
	for _, name := range slices.Sorted(maps.Keys(headers)) {
		if !utf8.ValidString(name) || !utf8.ValidString(headers[name]) {
			binary = append(binary, name)
			continue
		}
		dst = appendJSONString(append(appendJSONString(appendComma(dst), []byte(name)), ':'), []byte(headers[name]))
	}
	if len(binary) > 0 {
		dst = append(dst, `},"headers_base64":{`...)
	}
	for _, name := range binary {
		encode := base64.StdEncoding.EncodeToString
		dst = fmt.Appendf(appendComma(dst), `"%s":"%s"`, encode([]byte(name)), encode([]byte(headers[name])))
	}
	return append(dst, '}')
}
