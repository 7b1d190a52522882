package tracefile

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"syscall"

	"golang.org/x/sys/unix"
)

// fileMode is that of a core file, since a trace holds the program's data.
const fileMode = 0o600

var (
	errInUse      = errors.New("a trace run is writing to it; choose another name")
	errNotRegular = errors.New("it is not a regular file; name one, and read it live with tpserver dump --follow")
	errNotTrace   = errors.New("it exists and is not a trace file; remove it or choose another name")
)

// explain words a file error for the user.
func explain(path string, err error) error {
	var errno syscall.Errno
	if !errors.As(err, &errno) {
		return fmt.Errorf("%s: %w", path, err)
	}
	switch errno {
	case syscall.ENOSPC, syscall.EDQUOT:
		return fmt.Errorf("the disk is full (%w); free some space or choose another place for %s", errno, path)
	case syscall.EFBIG:
		return fmt.Errorf("%w; raise the limit on file size or rotate %s", errno, path)
	case syscall.ENOENT:
		return fmt.Errorf("%s: %w; create its directory first", path, errno)
	}
	return fmt.Errorf("%s: %w", path, errno)
}

// output is a file that is a whole trace file at every instant, however its writer ends.
type output struct {
	file *os.File
	// header is what the file holds now, and end is where its terminator is.
	header []byte
	end    int64
	frames uint64
}

// claim opens a file for a run without changing it. The lock tells readers that a writer lives.
func claim(path string) (*os.File, error) {
	file, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE|syscall.O_NOCTTY, fileMode)
	if err != nil {
		return nil, err
	}
	start := make([]byte, len(magic))
	n, err := file.ReadAt(start, 0)
	info, statErr := file.Stat()
	switch {
	case errors.Is(err, syscall.ESPIPE):
		err = errNotRegular
	case statErr != nil:
		err = statErr
	case info.Mode().Type() == os.ModeDevice|os.ModeCharDevice:
		return file, nil
	case !info.Mode().IsRegular():
		err = errNotRegular
	case string(start[:n]) != magic[:n]:
		err = errNotTrace
	// Any other error means a file system without locks, which is no reason to refuse it.
	case errors.Is(unix.FcntlFlock(file.Fd(), unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_WRLCK}), syscall.EAGAIN):
		err = errInUse
	default:
		return file, nil
	}
	return nil, errors.Join(err, file.Close())
}

// Check says why a run could not stream to path, if so. It leaves the file as it is.
func Check(path string) error {
	_, missing := os.Lstat(path)
	file, err := claim(path)
	if err != nil {
		return fmt.Errorf("cannot write the trace: %w", explain(path, err))
	}
	if missing != nil {
		err = os.Remove(path)
	}
	return errors.Join(err, file.Close())
}

func locked(file *os.File) bool {
	lock := unix.Flock_t{Type: unix.F_RDLCK}
	return unix.FcntlFlock(file.Fd(), unix.F_OFD_GETLK, &lock) == nil && lock.Type != unix.F_UNLCK
}

func beingWritten(path string) bool {
	file, err := os.Open(path)
	if err != nil {
		return false
	}
	defer file.Close()
	return locked(file)
}

func createOutput(path string, header []byte) (*output, error) {
	file, err := claim(path)
	if err != nil {
		return nil, err
	}
	regular := file.Truncate(0) == nil
	if _, err := file.WriteAt(append(header, terminator...), 0); err != nil {
		if regular {
			_ = os.Remove(path) // half a header is of no use, and the write's error is the one to report
		}
		return nil, errors.Join(err, file.Close())
	}
	return &output{file: file, header: header, end: int64(len(header))}, nil
}

// setHeader writes the pages that differ. The length must not.
func (o *output) setHeader(header []byte) error {
	for at := len(header) - page; at >= 0; at -= page {
		if next := header[at : at+page]; !bytes.Equal(next, o.header[at:at+page]) {
			if _, err := o.file.WriteAt(next, int64(at)); err != nil {
				return err
			}
		}
	}
	o.header = header
	return nil
}

// append adds count frames, or as many as there is room for. They go behind the terminator
// first, and become part of the trace when the first one's tracepoint number replaces it.
func (o *output) append(batch []byte, count uint64) error {
	const number = 2
	size := len(batch)
	written, err := o.writeAt(append(batch, terminator...)[number:], o.end+number)
	if err != nil {
		size, count = wholeFrames(batch, number+written-len(terminator))
		end := o.end + int64(size)
		if _, again := o.file.WriteAt([]byte(terminator), end); again != nil {
			return err
		}
		_ = o.file.Truncate(end + int64(len(terminator))) // what follows a terminator does no harm
	}
	if size > 0 {
		if _, err := o.file.WriteAt(batch[:number], o.end); err != nil {
			return err
		}
	}
	o.end, o.frames = o.end+int64(size), o.frames+count
	return err
}

// writeAt is File.WriteAt, but with a count that is right after an error too.
func (o *output) writeAt(data []byte, offset int64) (written int, err error) {
	for written < len(data) {
		n, err := unix.Pwrite(int(o.file.Fd()), data[written:], offset+int64(written))
		switch {
		case errors.Is(err, syscall.EINTR):
		case err != nil:
			return written, err
		case n == 0:
			return written, io.ErrShortWrite
		default:
			written += n
		}
	}
	return written, nil
}

// wholeFrames measures the frames of a batch that end by limit.
func wholeFrames(batch []byte, limit int) (size int, count uint64) {
	for size < len(batch) {
		next := size + frameHeader + int(le.Uint32(batch[size+2:]))
		if next > limit {
			break
		}
		size, count = next, count+1
	}
	return size, count
}
