// Package dump prints the frames of trace files. Its memory does not grow with their number.
//
// A frame travels one way: a tracefile.Reader reads it, a resolver finds its place in the
// program and the values that it holds, and a format appends the resulting event to the output.
package dump

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/tpserver/tpserver/internal/tracefile"
)

// Options says what to print.
type Options struct {
	// Paths are trace files. Those of one run are printed in the order of their writing.
	Paths []string
	// Programs are ELF files with the symbols of the traced program, and of its libraries.
	Programs []string
	// Format is "text", "json" or "perfetto", or "gdb" for the commands that open the file in GDB.
	Format string
	// Follow waits for more frames until the run ends.
	Follow bool
}

// format appends the parts of the output to a buffer.
type format interface {
	// file is called before the frames of each file.
	file(dst []byte, h *tracefile.Header) []byte
	frame(dst []byte, e *event) []byte
	// end is called once, if file was, with the last header.
	end(dst []byte, h *tracefile.Header) []byte
}

const outputSize = 64 << 10

// dumper is one call of Run.
type dumper struct {
	Options
	format   format
	programs *programs
	// header is nil until a file has been accepted.
	header *tracefile.Header

	out, warnings io.Writer
	buffer        []byte
	writeErr      error
	// warned has all warnings so far, and unsaid those that wait for the next flush.
	warned map[string]bool
	unsaid []string
}

// Run prints frames to out, and what else the user should know to warnings. When ctx ends, it
// finishes the output in good form. The text of its error is safe for a terminal.
func Run(ctx context.Context, o Options, out, warnings io.Writer) error {
	d := &dumper{Options: o, out: out, warnings: warnings, warned: map[string]bool{}}
	if err := d.run(ctx); err != nil {
		return safeError{err}
	}
	return nil
}

func (d *dumper) run(ctx context.Context) (err error) {
	switch d.Format {
	case "text":
		d.format = &textFormat{}
	case "json":
		d.format = &jsonFormat{}
	case "perfetto":
		d.format = newPerfettoFormat(d.warn)
	case "gdb":
	default:
		return fmt.Errorf("there is no format %q; choose text, json, perfetto or gdb", d.Format)
	}
	if d.programs, err = openPrograms(d.Programs, d.warn); err != nil {
		return err
	}
	defer d.programs.close()

	if d.format == nil {
		err = d.printScript()
	} else {
		err = d.printFiles(ctx)
	}
	if d.header != nil {
		d.buffer = d.format.end(d.buffer, d.header)
	}
	d.flush()
	return errors.Join(err, d.writeErr)
}

// print prints frames until the reader has no more for now, and returns its reason.
// It returns nil if the output is no longer wanted.
func (d *dumper) print(ctx context.Context, r *tracefile.Reader, resolver *resolver) error {
	var f tracefile.Frame
	for !d.over(ctx) {
		for len(d.buffer) < outputSize {
			err := r.Next(&f)
			if d.header = r.Header; err != nil {
				return err
			}
			d.buffer = d.format.frame(d.buffer, resolver.resolve(r.Header, &f))
		}
		d.flush()
	}
	return nil
}

func (d *dumper) over(ctx context.Context) bool { return ctx.Err() != nil || d.writeErr != nil }

func (d *dumper) flush() {
	if len(d.buffer) > 0 && d.writeErr == nil {
		if _, err := d.out.Write(d.buffer); err != nil {
			d.writeErr = fmt.Errorf("cannot write the output: %w", err)
		}
	}
	for _, message := range d.unsaid {
		_, _ = fmt.Fprintf(d.warnings, "tpserver: warning: %s\n", printable(message)) // there is nowhere else to tell
	}
	d.buffer, d.unsaid = d.buffer[:0], nil
}

// warn says each thing once, after the output so far.
func (d *dumper) warn(format string, args ...any) {
	message := fmt.Sprintf(format, args...)
	if !d.warned[message] {
		d.warned[message], d.unsaid = true, append(d.unsaid, message)
	}
}

// safeError keeps control codes out of a message that may quote a file.
type safeError struct{ error }

func (e safeError) Error() string { return printable(e.error.Error()) }
func (e safeError) Unwrap() error { return e.error }
