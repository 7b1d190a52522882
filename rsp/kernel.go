package rsp

import (
	"github.com/tpserver/tpserver/rsp/internal/packet"
	"github.com/tpserver/tpserver/target"
)

// kernelView is what a session knows of its GDB's symbols for the kernel.
type kernelView struct {
	// landmark is where GDB has target.Landmark, or 0.
	landmark uint64
	// checked says that the user has heard of any problem with that.
	checked bool
}

// lookUpSymbols asks for the landmark whenever GDB has loaded symbols. Processes need none.
func (s *session) lookUpSymbols(in *packet.Scanner) error {
	if s.kernel == nil {
		return nil
	}
	var addr uint64
	switch {
	case !in.Accept(":"):
		addr = in.Uint()
	case !in.More(): // an offer, and no answer
		s.reply.Printf("qSymbol:%x", target.Landmark)
		return nil
	}
	if addr != s.view.landmark {
		s.view = kernelView{landmark: addr}
	}
	return nil
}

// warnOfKernel says once why the kernel cannot be read or traced. GDB shows no cause for a failed read.
func (s *session) warnOfKernel() {
	if s.kernel == nil || s.view.checked {
		return
	}
	s.view.checked = true
	if err := s.kernel.Verify(s.view.landmark); err != nil {
		s.tell(err.Error())
	}
}
