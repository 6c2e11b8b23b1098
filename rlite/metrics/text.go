package metrics

import (
	"bufio"
	"io"
	"strconv"
	"strings"
)

// ContentType is the media type of what [Write] writes.
const ContentType = "text/plain; version=0.0.4; charset=utf-8"

// Write writes the families that have series, in Prometheus's text format.
func Write(w io.Writer, families []Family) error {
	help := strings.NewReplacer(`\`, `\\`, "\n", `\n`)
	label := strings.NewReplacer(`\`, `\\`, "\n", `\n`, `"`, `\"`)
	out := bufio.NewWriter(w) // its Flush reports the first error
	for _, f := range families {
		if len(f.Series) == 0 {
			continue
		}
		_, _ = out.WriteString("# HELP " + f.Name + " " + help.Replace(f.Help) + "\n# TYPE " + f.Name + " " + string(f.Type) + "\n")
		for _, s := range f.Series {
			line, separator := f.Name, "{"
			for i, value := range s.Labels {
				line, separator = line+separator+f.Labels[i]+`="`+label.Replace(value)+`"`, ","
			}
			if len(s.Labels) > 0 {
				line += "}"
			}
			_, _ = out.WriteString(line + " " + strconv.FormatFloat(s.Value, 'f', -1, 64) + "\n")
		}
	}
	return out.Flush()
}
