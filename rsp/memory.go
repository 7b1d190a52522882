package rsp

import (
	"bytes"
	"errors"
	"fmt"

	"github.com/tpserver/tpserver/rsp/internal/packet"
)

// read returns as much of a range as is readable and fits a reply, from the selected frame if there is one.
func (s *session) read(addr, length uint64) ([]byte, error) {
	buf := s.buffer(length)
	if len(buf) == 0 {
		return nil, nil
	}
	if s.experiment.Selected() != nil {
		if n := s.experiment.ReadMemory(addr, buf); n > 0 {
			return buf[:n], nil
		}
		return nil, fmt.Errorf("the frame does not hold %#x", addr)
	}
	// GDB reads the code to place the tracepoints that it takes over.
	if s.postMortem != nil && s.postMortem.Shown() {
		if n := s.experiment.ReadConstant(addr, buf); n > 0 {
			return buf[:n], nil
		}
	}
	pid, err := s.process()
	if err != nil {
		return nil, err
	}
	n, err := s.debugger.ReadMemory(pid, addr, buf)
	if n == 0 && err == nil {
		err = fmt.Errorf("cannot read %#x", addr)
	}
	return buf[:n], err
}

func (s *session) readRange(in *packet.Scanner) ([]byte, error) {
	addr, length := in.Range()
	if err := in.End(); err != nil {
		return nil, err
	}
	return s.read(addr, length)
}

func (s *session) readHex(in *packet.Scanner) error {
	data, err := s.readRange(in)
	if err == nil && len(data) == 0 {
		return errEmptyReply
	}
	s.reply.Hex(data)
	return err
}

func (s *session) readBinary(in *packet.Scanner) error {
	data, err := s.readRange(in)
	s.reply.Text("b")
	s.reply.Binary(data)
	return err
}

func writeMemory(decode func(*packet.Scanner) []byte) handler {
	return func(s *session, in *packet.Scanner) error {
		addr, length := in.Range()
		data := decode(in.Expect(":"))
		switch err := in.End(); {
		case err != nil:
			return err
		case uint64(len(data)) != length:
			return fmt.Errorf("%w: %d bytes were announced and %d sent", packet.ErrMalformed, length, len(data))
		case length == 0: // GDB asks whether the packet is known
			return nil
		case s.experiment.Selected() != nil:
			return errInFrame
		}
		pid, err := s.process()
		if err != nil {
			return err
		}
		return s.debugger.WriteMemory(pid, addr, data)
	}
}

// scan shows visit a range in pieces, until it returns false.
func (s *session) scan(addr, length uint64, visit func(addr uint64, data []byte) bool) error {
	for length > 0 {
		data, err := s.read(addr, length)
		if err != nil || !visit(addr, data) {
			return err
		}
		addr, length = addr+uint64(len(data)), length-uint64(len(data))
	}
	return nil
}

// crcTable is for CRC-32 with the most significant bit first, which hash/crc32 does not offer.
var crcTable = func() (table [256]uint32) {
	const polynomial = 0x04c11db7
	for i := range table {
		crc := uint32(i) << 24
		for range 8 {
			crc = crc<<1 ^ crc>>31*polynomial
		}
		table[i] = crc
	}
	return table
}()

func (s *session) checksum(in *packet.Scanner) error {
	addr, length := in.Range()
	if err := in.End(); err != nil {
		return err
	}
	crc := ^uint32(0)
	err := s.scan(addr, length, func(_ uint64, data []byte) bool {
		for _, b := range data {
			crc = crc<<8 ^ crcTable[byte(crc>>24)^b]
		}
		return true
	})
	s.reply.Printf("C%x", crc)
	return err
}

func (s *session) search(in *packet.Scanner) error {
	if !in.Accept("memory:") {
		return errEmptyReply
	}
	addr, length, pattern := in.Uint(), in.Expect(";").Uint(), in.Expect(";").Binary()
	if err := in.End(); err != nil {
		return err
	}
	if len(pattern) == 0 {
		return errors.New("the pattern to search for is empty")
	}
	// window starts with the end of the last piece, for a match that spans two.
	var window []byte
	s.reply.Text("0")
	return s.scan(addr, length, func(at uint64, data []byte) bool {
		at -= uint64(len(window))
		window = append(window, data...)
		if i := bytes.Index(window, pattern); i >= 0 {
			s.reply = fmt.Appendf(s.reply[:0], "1,%x", at+uint64(i))
			return false
		}
		window = append(window[:0], window[max(0, len(window)-len(pattern)+1):]...)
		return true
	})
}
