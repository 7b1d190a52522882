package dump

import (
	"errors"
	"fmt"
	"path/filepath"
	"strings"

	"github.com/tpserver/tpserver/internal/tracefile"
)

// preamble discards symbols that are not in place. It makes GDB read code and constants from the
// files where they were loaded, which for a trace file it otherwise does only at their link addresses.
const preamble = `with confirm off -- symbol-file
set architecture i386:x86-64
set trust-readonly-sections on
`

// printScript prints the GDB commands that open a file with each module's symbols in place.
func (d *dumper) printScript() error {
	if len(d.Paths) != 1 || d.Follow {
		return errors.New("GDB opens one file as it is now; name one, and leave --follow out")
	}
	path := d.Paths[0]
	r, err := tracefile.OpenReader(path)
	if err != nil {
		return err
	}
	defer r.Close()
	symbols, err := d.programs.match(path, r.Header)
	if err != nil {
		return err
	}
	if len(r.Header.Modules) == 0 && len(symbols.unverified) == 0 {
		d.warn("%s does not say which program it is from; name that with --exe", path)
	}
	d.buffer = append(d.buffer, preamble...)
	for _, m := range r.Header.Modules {
		d.line("# %s at %#x, build ID %s", m.Path, m.Start, m.BuildID)
		if p := d.programs.of(m); p != nil {
			d.load(image{p, m.Bias})
		} else if m.Main && len(symbols.unverified) == 0 {
			d.programs.warnMissing(m)
		}
	}
	for _, i := range symbols.unverified {
		d.load(i)
	}
	d.line("target tfile %s", absolute(path))
	return nil
}

// load uses the one command that also moves the file's code and constants, which frames lack.
func (d *dumper) load(i image) {
	quoted := strings.NewReplacer(`\`, `\\`, `"`, `\"`).Replace(absolute(i.Path))
	d.line(`with confirm off -- add-symbol-file "%s" -o %#x`, quoted, i.bias)
}

// line keeps a name from starting a command of its own, and from continuing the line.
func (d *dumper) line(format string, args ...any) {
	d.buffer = append(appendPrintable(d.buffer, strings.TrimRight(fmt.Sprintf(format, args...), `\`)), '\n')
}

func absolute(path string) string {
	if full, err := filepath.Abs(path); err == nil {
		return full
	}
	return path
}
