package dump

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"slices"
	"time"

	"github.com/tpserver/tpserver/internal/tracedef"
	"github.com/tpserver/tpserver/internal/tracefile"
)

const followInterval = 20 * time.Millisecond

func (d *dumper) printFiles(ctx context.Context) error {
	paths := inOrder(d.Paths)
	for i := 0; i < len(paths); i++ {
		path, last := paths[i], i == len(paths)-1
		if err := d.printFile(ctx, path, d.Follow && last); err != nil || d.over(ctx) {
			return err
		}
		if d.header.State == tracefile.Continued && last {
			if next, ok := tracefile.NextPart(path, d.header); ok && d.Follow {
				paths = append(paths, next)
				continue
			}
			d.warn("the run goes on in the file after %s; name all of its files, or use --follow", path)
		}
		if d.header.State != tracefile.Continued || last {
			d.reportLosses()
		}
	}
	return nil
}

// inOrder sorts files by run and part, since a shell puts FILE.10 before FILE.2.
func inOrder(paths []string) []string {
	type rank struct{ run, part int }
	runs, ranks := map[int64]int{}, map[string]rank{}
	for i, path := range paths {
		ranks[path] = rank{run: i}
		// printFile reports a file that cannot be read, in its turn.
		if r, err := tracefile.OpenReader(path); err == nil {
			start := r.Header.Status.Start.UnixMicro()
			if _, seen := runs[start]; !seen {
				runs[start] = i
			}
			ranks[path] = rank{runs[start], r.Header.Part}
			_ = r.Close()
		}
	}
	return slices.SortedStableFunc(slices.Values(paths), func(a, b string) int {
		return cmp.Or(ranks[a].run-ranks[b].run, ranks[a].part-ranks[b].part)
	})
}

func (d *dumper) printFile(ctx context.Context, path string, follow bool) error {
	r, err := d.open(ctx, path, follow)
	if r == nil {
		return err
	}
	defer r.Close()
	symbols, err := d.programs.match(path, r.Header)
	if err != nil {
		return err
	}
	if h := r.Header; d.header != nil && h.SameRun(d.header) && h.Part > d.header.Part+1 {
		d.warn("%d files of the run are missing before %s", h.Part-d.header.Part-1, path)
	}
	d.header, d.buffer = r.Header, d.format.file(d.buffer, r.Header)

	for resolver := newResolver(symbols); ; {
		// Frames that are added between these two steps are then not missed.
		live := r.Live()
		err := d.print(ctx, r, resolver)
		cut, open := errors.Is(err, tracefile.ErrCut), r.Header.State == tracefile.Open
		switch {
		case err == nil:
		case !cut && !errors.Is(err, io.EOF):
			return fmt.Errorf("%s: %w", path, err)
		case follow && (cut || open && live):
			d.pause(ctx)
			continue
		case open && live:
			d.warn("%s is still being written; use --follow to wait for the rest", path)
		case cut:
			d.warn("%s: %v", path, err)
		case open:
			d.warn("%s is cut short: its server ended without closing it, so the last frames may be missing", path)
		}
		return nil
	}
}

// open may wait for a run to begin the file. It returns neither result if it is interrupted.
func (d *dumper) open(ctx context.Context, path string, wait bool) (*tracefile.Reader, error) {
	for ; !d.over(ctx); d.pause(ctx) {
		r, err := tracefile.OpenReader(path)
		missing := errors.Is(err, fs.ErrNotExist)
		switch {
		case missing && d.Follow && d.header != nil:
			return nil, fmt.Errorf("%s was removed before it could be read; keep more files of the run", path)
		case !wait || !missing && !errors.Is(err, tracefile.ErrCut):
			return r, err
		case missing:
			d.warn("%s does not exist; waiting for it", path)
		}
	}
	return nil, nil
}

func (d *dumper) pause(ctx context.Context) {
	d.flush()
	select {
	case <-ctx.Done():
	case <-time.After(followInterval):
	}
}

// reportLosses tells of all that a run did not record.
func (d *dumper) reportLosses() {
	h := d.header
	if h.Dropped > 0 {
		d.warn("%d frames were dropped; raise trace-buffer-size, or collect less", h.Dropped)
	}
	if h.Faults > 0 {
		d.warn("%d conditions or actions met unreadable memory, or divided by zero", h.Faults)
	}
	for _, gap := range h.Gaps {
		d.warn("%s", gap)
	}
	switch s := h.Status; {
	case s.Reason == tracedef.Failed:
		d.warn("the run was ended by an error: %s", s.StopNote)
	case s.Reason == tracedef.BufferFull:
		d.warn("the run ended because the buffer was full")
	case s.Circular && s.Created > s.Frames:
		d.warn("%d older frames were overwritten in the circular buffer", s.Created-s.Frames)
	}
}
