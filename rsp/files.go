package rsp

import (
	"github.com/tpserver/tpserver/rsp/internal/hostio"
	"github.com/tpserver/tpserver/rsp/internal/packet"
)

// A fileCall is a parsed vFile packet. It returns a number, and data to attach unless that is nil.
type fileCall func() (result int, data []byte, err error)

func (s *session) hostIO(in *packet.Scanner) error {
	operation := in.Until(':')
	call := s.parseFileCall(operation, in.Expect(":"))
	if call == nil {
		return errEmptyReply
	}
	if err := in.End(); err != nil {
		return err
	}
	switch result, data, err := call(); {
	case err != nil:
		s.reply.Printf("F-1,%x", hostio.Errno(err))
	case data != nil:
		s.reply.Printf("F%x;", len(data))
		s.reply.Binary(data)
	default:
		s.reply.Printf("F%x", result)
	}
	return nil
}

func (s *session) parseFileCall(operation string, in *packet.Scanner) fileCall {
	number := func(n int, err error) (int, []byte, error) { return n, nil, err }
	attachment := func(data []byte, err error) (int, []byte, error) { return 0, data, err }
	switch operation {
	case "setfs":
		pid := in.Int()
		return func() (int, []byte, error) {
			// The kernel's process ID is made up.
			if s.kernel == nil {
				s.files.SetProcess(pid)
			}
			return number(0, nil)
		}
	case "open":
		path, flags, mode := in.Text(), in.Expect(",").Int(), in.Expect(",").Int()
		return func() (int, []byte, error) { return number(s.files.Open(path, flags, mode)) }
	case "close":
		fd := in.Int()
		return func() (int, []byte, error) { return number(0, s.files.Close(fd)) }
	case "pread":
		fd, length, offset := in.Int(), in.Expect(",").Uint(), in.Expect(",").Uint()
		return func() (int, []byte, error) {
			const header = len("Fffffffff;")
			buf := s.buffer(length)
			n, err := s.files.Read(fd, buf, int64(offset))
			return attachment(buf[:packet.Fitting(buf[:max(n, 0)], s.packetSize()-header)], err)
		}
	case "pwrite":
		fd, offset, data := in.Int(), in.Expect(",").Uint(), in.Expect(",").Binary()
		return func() (int, []byte, error) { return number(s.files.Write(fd, data, int64(offset))) }
	case "fstat":
		fd := in.Int()
		return func() (int, []byte, error) { return attachment(s.files.Stat(fd)) }
	case "stat", "lstat":
		path := in.Text()
		return func() (int, []byte, error) { return attachment(s.files.StatPath(path, operation == "stat")) }
	case "unlink":
		path := in.Text()
		return func() (int, []byte, error) { return number(0, s.files.Unlink(path)) }
	case "readlink":
		path := in.Text()
		return func() (int, []byte, error) { return attachment(s.files.Readlink(path)) }
	}
	return nil
}
