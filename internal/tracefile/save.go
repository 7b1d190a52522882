package tracefile

import (
	"bufio"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"github.com/tpserver/tpserver/frames"
)

// Save writes the frames of x, an index of b, to a file. An earlier file of that name is
// replaced only once the new one is whole.
func Save(path string, d Definitions, b *frames.Buffer, x *frames.Index) error {
	if err := replace(path, func(w io.Writer) error { return save(w, d, b, x) }); err != nil {
		return fmt.Errorf("cannot save the trace: %w", explain(path, err))
	}
	return nil
}

func save(w io.Writer, d Definitions, b *frames.Buffer, x *frames.Index) error {
	e := newEncoder(b, d)
	var f frames.Frame
	if x.Read(0, &f) {
		e.header.Origin = min(e.header.Origin, f.Time)
	}
	e.header.State, e.header.Status.Frames = Closed, uint64(x.Len())
	e.header.Status.Created = max(d.Status.Created, uint64(x.Len()))
	usage := e.count(func(s *frames.Source) uint64 { return uint64(x.Count(s)) })

	// A bufio.Writer keeps its first error for Flush.
	out := bufio.NewWriterSize(w, batchSize)
	_, err := out.Write(e.header.compact(usage))
	implied := d.firstAddrs()
	for n := 0; n < x.Len() && err == nil; n++ {
		if x.Read(n, &f) {
			_, err = out.Write(e.appendFrame(out.AvailableBuffer(), &f, implied[f.Tracepoint], 0))
		}
	}
	_, _ = out.WriteString(terminator)
	return out.Flush()
}

func replace(path string, write func(io.Writer) error) error {
	if resolved, err := filepath.EvalSymlinks(path); err == nil {
		path = resolved
	}
	mode := os.FileMode(fileMode)
	if info, err := os.Stat(path); err == nil {
		if !info.Mode().IsRegular() {
			return errNotRegular
		}
		if beingWritten(path) {
			return errInUse
		}
		mode = info.Mode().Perm()
	}
	temporary := filepath.Join(filepath.Dir(path), ".tpserver-"+rand.Text())
	file, err := os.OpenFile(temporary, os.O_WRONLY|os.O_CREATE|os.O_EXCL, mode)
	if err != nil {
		return err
	}
	if err = errors.Join(write(file), file.Close()); err == nil {
		err = os.Rename(temporary, path)
	}
	if err != nil {
		_ = os.Remove(temporary) // the first error is the one to report
	}
	return err
}
