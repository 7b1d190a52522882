package tracefile

import (
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"slices"
	"syscall"
)

const (
	readSize = 256 << 10
	// maxFrame bounds the memory that a damaged size can take.
	maxFrame = 1 << 30
)

// Reader reads the frames of a file in turn. Its memory depends only on the largest frame.
type Reader struct {
	// Header is replaced, never changed, when a file that is being written says something new.
	Header *Header

	source      io.ReaderAt
	file        *os.File
	tracepoints map[int]tracepoint
	// window holds the file's bytes from offset on, in the storage of buffer.
	buffer, window []byte
	offset         int64
	count          int
}

// OpenReader opens a trace file.
func OpenReader(path string) (*Reader, error) {
	file, err := os.OpenFile(path, os.O_RDONLY|syscall.O_NONBLOCK|syscall.O_NOCTTY, 0) // a FIFO would wait for a writer
	if err != nil {
		return nil, err
	}
	r, err := NewReader(file)
	if errors.Is(err, syscall.ESPIPE) || errors.Is(err, syscall.EISDIR) {
		err = errors.New("it is not a regular file; copy a pipe to a file first, and use tsave without -ctf")
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("%s: %w", path, err), file.Close())
	}
	r.file = file
	return r, nil
}

// NewReader reads the header of a trace file.
func NewReader(source io.ReaderAt) (*Reader, error) {
	h, size, err := readHeader(io.NewSectionReader(source, 0, math.MaxInt64))
	if err != nil {
		return nil, err
	}
	return &Reader{Header: h, source: source, tracepoints: h.tracepoints(), offset: size}, nil
}

// Close closes the file that OpenReader opened.
func (r *Reader) Close() error { return r.file.Close() }

// Live reports whether a server is writing the file now.
func (r *Reader) Live() bool { return r.file != nil && locked(r.file) }

// Next reads a frame. It returns io.EOF at the file's end mark, and ErrCut if the file ends
// without one. After either, another call finds any frames that have been added meanwhile.
func (r *Reader) Next(f *Frame) error {
	size, whole := r.measure()
	for fresh := false; !whole; fresh = true {
		if size > maxFrame {
			return fmt.Errorf("%w: frame %d claims to have %d bytes", ErrDamaged, r.count, size)
		}
		if fresh && len(r.window) >= 2 && le.Uint16(r.window) == 0 {
			return io.EOF
		}
		if fresh && len(r.window) < len(r.buffer) {
			return fmt.Errorf("%w after %d whole frames", ErrCut, r.count)
		}
		// Doubling, unlike trusting the size, takes no more memory than the file can fill.
		room := max(len(r.buffer), readSize)
		if fresh {
			room *= 2
		}
		if err := r.fill(room); err != nil {
			return err
		}
		size, whole = r.measure()
	}
	f.Tracepoint = int(le.Uint16(r.window))
	if !f.decode(r.window[frameHeader:size], r.Header, r.tracepoints[f.Tracepoint]) {
		return fmt.Errorf("%w: frame %d, at byte %d, makes no sense", ErrDamaged, r.count, r.offset)
	}
	r.window, r.offset = r.window[size:], r.offset+int64(size)
	r.count++
	return nil
}

// measure returns the size of the next frame, if the window tells, and whether it has it all.
func (r *Reader) measure() (size int, whole bool) {
	if len(r.window) < frameHeader || le.Uint16(r.window) == 0 {
		return 0, false
	}
	size = frameHeader + int(le.Uint32(r.window[2:]))
	return size, size <= len(r.window)
}

// fill reads anew from the next frame on, since a writer changes the bytes at the end mark.
func (r *Reader) fill(room int) error {
	r.buffer = slices.Grow(r.buffer[:0], room)[:room]
	for {
		n, err := r.source.ReadAt(r.buffer, r.offset)
		if r.window = r.buffer[:n]; err != nil && !errors.Is(err, io.EOF) {
			return err
		}
		if r.Header.State != Open {
			return nil
		}
		// A writer describes frames before it adds them, so the header is read second. But
		// it closes a file after adding them, so a header that says so calls for another read.
		h, _, err := readHeader(io.NewSectionReader(r.source, 0, r.offset))
		switch {
		case errors.Is(err, ErrDamaged): // caught halfway through an update
			return nil
		case err != nil || h.Part != r.Header.Part || !h.Status.Start.Equal(r.Header.Status.Start):
			r.window = nil
			return errors.New("another run has replaced the file")
		}
		r.Header, r.tracepoints = h, h.tracepoints()
		if h.State == Open {
			return nil
		}
	}
}
