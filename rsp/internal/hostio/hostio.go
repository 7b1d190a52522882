// Package hostio opens files on GDB's behalf (GDB manual, "Host I/O Packets").
// Flags, error numbers and file status are in the protocol's own encoding.
package hostio

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// maxOpen bounds the descriptors of one connection. GDB keeps one for each library.
const maxOpen = 4096

// Files holds the open files of one connection.
type Files struct {
	// ReadOnly refuses whatever would change a file.
	ReadOnly bool
	open     map[int]bool
	// root is the root directory that paths are resolved in, or "" for the server's own.
	root string
}

// SetProcess resolves later paths as a process would, or as the server does if pid is 0.
func (f *Files) SetProcess(pid int) {
	f.root = ""
	same := func(name string) bool {
		ours, err1 := os.Stat("/proc/self/" + name)
		theirs, err2 := os.Stat(fmt.Sprintf("/proc/%d/%s", pid, name))
		return err1 != nil || err2 != nil || os.SameFile(ours, theirs)
	}
	if pid != 0 && (!same("ns/mnt") || !same("root")) {
		f.root = fmt.Sprintf("/proc/%d/root", pid)
	}
}

func (f *Files) resolve(path string, flags int, mode uint32) (int, error) {
	flags |= unix.O_CLOEXEC
	if f.root == "" {
		return unix.Open(path, flags, mode)
	}
	root, err := unix.Open(f.root, unix.O_PATH|unix.O_CLOEXEC, 0)
	if err != nil {
		return -1, err
	}
	defer release(root)
	if flags&unix.O_CREAT == 0 {
		mode = 0
	}
	fd, err := unix.Openat2(root, path, &unix.OpenHow{Flags: uint64(flags), Mode: uint64(mode), Resolve: unix.RESOLVE_IN_ROOT})
	if errors.Is(err, unix.ENOSYS) {
		return unix.Openat(root, "./"+path, flags, mode)
	}
	return fd, err
}

// release closes a descriptor that nothing was written to.
func release(fd int) { _ = unix.Close(fd) }

// Open returns a descriptor.
func (f *Files) Open(path string, protocolFlags, mode int) (int, error) {
	const accessMask = 3
	flags := protocolFlags & accessMask
	for bit, flag := range map[int]int{0x8: unix.O_APPEND, 0x200: unix.O_CREAT, 0x400: unix.O_TRUNC, 0x800: unix.O_EXCL} {
		if protocolFlags&bit != 0 {
			flags |= flag
		}
	}
	switch {
	case f.ReadOnly && flags != unix.O_RDONLY:
		return -1, unix.EROFS
	case len(f.open) >= maxOpen:
		return -1, unix.EMFILE
	}
	// A FIFO or a terminal must not hold up the server.
	fd, err := f.resolve(path, flags|unix.O_NONBLOCK|unix.O_NOCTTY, uint32(mode&0o777))
	if err != nil {
		return -1, err
	}
	if f.open == nil {
		f.open = map[int]bool{}
	}
	f.open[fd] = true
	return fd, nil
}

// Close closes one of the descriptors that Open returned.
func (f *Files) Close(fd int) error {
	if !f.open[fd] {
		return unix.EBADF
	}
	delete(f.open, fd)
	return unix.Close(fd)
}

// CloseAll closes what GDB left open.
func (f *Files) CloseAll() {
	for fd := range f.open {
		release(fd)
	}
	f.open = nil
}

// Read reads at an offset.
func (f *Files) Read(fd int, buf []byte, offset int64) (int, error) {
	if !f.open[fd] {
		return 0, unix.EBADF
	}
	return unix.Pread(fd, buf, offset)
}

// Write writes at an offset.
func (f *Files) Write(fd int, data []byte, offset int64) (int, error) {
	if !f.open[fd] {
		return 0, unix.EBADF
	}
	return unix.Pwrite(fd, data, offset)
}

// Unlink deletes a file.
func (f *Files) Unlink(path string) error {
	if f.ReadOnly {
		return unix.EROFS
	}
	dir, name := filepath.Split(path)
	fd, err := f.resolve(dir+".", unix.O_PATH, 0)
	if err != nil {
		return err
	}
	defer release(fd)
	return unix.Unlinkat(fd, name, 0)
}

// Readlink returns what a symbolic link points to.
func (f *Files) Readlink(path string) ([]byte, error) {
	dir, name := filepath.Split(path)
	fd, err := f.resolve(dir+".", unix.O_PATH, 0)
	if err != nil {
		return nil, err
	}
	defer release(fd)
	buf := make([]byte, unix.PathMax)
	n, err := unix.Readlinkat(fd, name, buf)
	return buf[:max(n, 0)], err
}

// StatPath describes a file, or a symbolic link itself unless follow is set.
func (f *Files) StatPath(path string, follow bool) ([]byte, error) {
	flags := unix.O_PATH
	if !follow {
		flags |= unix.O_NOFOLLOW
	}
	fd, err := f.resolve(path, flags, 0)
	if err != nil {
		return nil, err
	}
	defer release(fd)
	return stat(fd)
}

// Stat describes an open file.
func (f *Files) Stat(fd int) ([]byte, error) {
	if !f.open[fd] {
		return nil, unix.EBADF
	}
	return stat(fd)
}

func stat(fd int) ([]byte, error) {
	var st unix.Stat_t
	if err := unix.Fstat(fd, &st); err != nil {
		return nil, err
	}
	return binary.Append(nil, binary.BigEndian, struct {
		Dev, Ino, Mode, Links, UID, GID, Rdev uint32
		Size, BlockSize, Blocks               int64
		Accessed, Modified, Changed           uint32
	}{
		uint32(st.Dev), uint32(st.Ino), st.Mode, uint32(st.Nlink), st.Uid, st.Gid, uint32(st.Rdev),
		st.Size, st.Blksize, st.Blocks,
		uint32(st.Atim.Sec), uint32(st.Mtim.Sec), uint32(st.Ctim.Sec),
	})
}

// Errno returns the protocol's number for an error.
func Errno(err error) int {
	const nameTooLong, unknown = 91, 9999
	var errno unix.Errno
	errors.As(err, &errno)
	switch errno {
	case unix.EPERM, unix.ENOENT, unix.EINTR, unix.EBADF, unix.EACCES, unix.EFAULT, unix.EBUSY, unix.EEXIST,
		unix.ENODEV, unix.ENOTDIR, unix.EISDIR, unix.EINVAL, unix.ENFILE, unix.EMFILE, unix.EFBIG, unix.ENOSPC,
		unix.ESPIPE, unix.EROFS:
		return int(errno)
	case unix.ENAMETOOLONG:
		return nameTooLong
	default:
		return unknown
	}
}
