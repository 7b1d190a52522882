package rsp

import (
	"errors"
	"fmt"

	"github.com/tpserver/tpserver/internal/amd64"
	"github.com/tpserver/tpserver/rsp/internal/packet"
	"github.com/tpserver/tpserver/target"
)

var errInFrame = errors.New(`a trace frame cannot be changed; use "tfind none" first`)

// registers returns those of the selected frame, or else of the current thread.
func (s *session) registers(groups amd64.Groups) (*amd64.Registers, error) {
	if f := s.experiment.Selected(); f != nil {
		return &f.Registers, nil
	}
	id, err := s.thread()
	if err != nil {
		return nil, err
	}
	return s.debugger.Registers(id, groups)
}

func (s *session) appendRegister(regs *amd64.Registers, n int) {
	layout := s.debugger.Layout()
	if value, ok := layout.Append(s.buffer(0), regs, n); ok {
		s.reply.Hex(value)
		return
	}
	for range layout.Registers[n].Size {
		s.reply.Text("xx")
	}
}

func (s *session) readRegisters(*packet.Scanner) error {
	regs, err := s.registers(amd64.All)
	if err != nil {
		return err
	}
	for n := range s.debugger.Layout().Registers {
		s.appendRegister(regs, n)
	}
	return nil
}

func (s *session) register(n int) (amd64.Register, error) {
	all := s.debugger.Layout().Registers
	if n >= len(all) {
		return amd64.Register{}, fmt.Errorf("there is no register %d", n)
	}
	return all[n], nil
}

func (s *session) readRegister(in *packet.Scanner) error {
	n := in.Int()
	r, err := s.register(n)
	if err := errors.Join(in.End(), err); err != nil {
		return err
	}
	regs, err := s.registers(r.Group)
	if err == nil {
		s.appendRegister(regs, n)
	}
	return err
}

func (s *session) writeRegister(in *packet.Scanner) error {
	n, value := in.Int(), in.Expect("=").Bytes()
	r, err := s.register(n)
	if err := errors.Join(in.End(), err); err != nil {
		return err
	}
	if len(value) != r.Size {
		return fmt.Errorf("%s has %d bytes, not %d", r.Name, r.Size, len(value))
	}
	return s.storeRegisters(n, value)
}

func (s *session) writeRegisters(in *packet.Scanner) error {
	values := in.Bytes()
	if err := in.End(); err != nil {
		return err
	}
	return s.storeRegisters(0, values)
}

// storeRegisters writes consecutive registers, from number first.
func (s *session) storeRegisters(first int, values []byte) error {
	layout := s.debugger.Layout()
	var groups amd64.Groups
	end, size := first, 0
	for ; size < len(values) && end < len(layout.Registers); end++ {
		groups, size = groups|layout.Registers[end].Group, size+layout.Registers[end].Size
	}
	if size != len(values) || size == 0 {
		return fmt.Errorf("%d bytes are not a whole number of registers", len(values))
	}
	id, err := s.liveThread()
	if err != nil {
		return err
	}
	regs, err := s.debugger.Registers(id, groups)
	if err != nil {
		return err
	}
	for n := first; n < end; n++ {
		r := layout.Registers[n]
		// A target that lacks a register refuses the whole write below.
		if regs.Has&r.Group != 0 {
			layout.Set(regs, n, values[:r.Size])
		}
		values = values[r.Size:]
	}
	return s.debugger.SetRegisters(id, regs)
}

// liveThread returns the thread that a write is meant for.
func (s *session) liveThread() (target.ThreadID, error) {
	if s.experiment.Selected() != nil {
		return target.ThreadID{}, errInFrame
	}
	return s.thread()
}
