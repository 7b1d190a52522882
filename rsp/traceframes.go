package rsp

import (
	"errors"
	"fmt"

	"github.com/tpserver/tpserver/rsp/internal/packet"
	"github.com/tpserver/tpserver/tracepoint"
)

var errNoFrame = errors.New("no trace frame is selected")

func (s *session) selectFrame(in *packet.Scanner) (err error) {
	match, number := parseSearch(in), 0
	if match == nil {
		number = in.IntOrNone()
	}
	if err := in.End(); err != nil {
		return err
	}
	var f *tracepoint.Frame
	if match != nil {
		f, err = s.experiment.Find(match)
	} else {
		f, err = s.experiment.Select(number)
	}
	switch {
	case f != nil:
		s.reply.Printf("F%xT%x", f.Number, f.Tracepoint)
	case number >= 0:
		s.reply.Text("F-1")
	}
	return err
}

// parseSearch reads the forms of QTFrame other than a number. Ranges include both ends.
func parseSearch(in *packet.Scanner) func(tracepoint int, pc uint64) bool {
	switch {
	case in.Accept("pc:"):
		addr := in.Uint()
		return func(_ int, pc uint64) bool { return pc == addr }
	case in.Accept("tdp:"):
		number := in.IntOrNone()
		return func(tracepoint int, _ uint64) bool { return tracepoint == number }
	case in.Accept("range:"):
		low, high := in.Uint(), in.Expect(":").Uint()
		return func(_ int, pc uint64) bool { return low <= pc && pc <= high }
	case in.Accept("outside:"):
		low, high := in.Uint(), in.Expect(":").Uint()
		return func(_ int, pc uint64) bool { return pc < low || high < pc }
	}
	return nil
}

func (s *session) frameDocument(string) ([]byte, error) {
	f := s.experiment.Selected()
	if f == nil {
		return nil, errNoFrame
	}
	out := []byte("<traceframe-info>\n")
	for _, m := range f.Memory {
		out = fmt.Appendf(out, "<memory start=\"%#x\" length=\"%#x\"/>\n", m.Addr, len(m.Data))
	}
	for _, v := range f.Variables {
		out = fmt.Appendf(out, "<tvar id=\"%d\"/>\n", v.Number)
	}
	return append(out, "</traceframe-info>\n"...), nil
}

func (s *session) markerData(string) ([]byte, error) {
	f := s.experiment.Selected()
	if f == nil {
		return nil, errNoFrame
	}
	if f.Marker == "" {
		return nil, errors.New("the frame holds no marker data")
	}
	return []byte(f.Marker), nil
}

func (s *session) readTrace(in *packet.Scanner) error {
	offset, length := in.Range()
	if err := in.End(); err != nil {
		return err
	}
	piece := &s.piece
	if !piece.ready || piece.offset != offset || piece.length != length {
		s.readPiece(offset, length)
	}
	if s.reply = append(s.reply, piece.hex...); len(piece.hex) == 0 {
		s.reply.Text("l")
	} else {
		// tsave asks for small pieces, and takes longer over each than the server needs for the next.
		s.afterReply = func() { s.readPiece(offset+uint64(len(piece.hex)/2), length) }
	}
	return piece.err
}

// A tracePiece is a part of the trace buffer. It is ready only for the next packet, and only if that asks for it.
type tracePiece struct {
	ready          bool
	offset, length uint64
	hex            packet.Reply
	err            error
}

func (s *session) readPiece(offset, length uint64) {
	buf := s.buffer(length)
	n, err := s.experiment.ReadTrace(offset, buf)
	s.piece = tracePiece{true, offset, length, s.piece.hex[:0], err}
	s.piece.hex.Hex(buf[:n])
}

func (s *session) saveTrace(in *packet.Scanner) error {
	path := in.Text()
	if err := in.End(); err != nil {
		return err
	}
	return s.experiment.Save(path)
}
