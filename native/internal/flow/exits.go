package flow

import (
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/tpserver/tpserver/native/internal/decode"
)

// ErrUnknown means that an address is not in a function that decoded cleanly.
var ErrUnknown = errors.New("no fully decoded function")

// ExitKind says how an instruction leaves its function.
type ExitKind uint8

// The kinds of exit.
const (
	Ret          ExitKind = iota
	TailJump              // a direct jmp out of the function
	TailCondJump          // a conditional jump out of the function
	// MaybeTail is an indirect jump that is not through a recognised jump
	// table, at a point where the function has no frame or nothing says so.
	MaybeTail
)

// Exit is an instruction that leaves a function.
type Exit struct {
	Addr   uint64
	Kind   ExitKind
	Target uint64 // for TailJump and TailCondJump
}

// Exits returns, in address order, the instructions that leave the function
// holding addr. r must read the file that im was loaded from.
//
// parts are the ranges that count as that function, its main body first: then
// come its cold parts, and any code into which it runs off its end, as
// __memcpy_chk does into memcpy.
func (im *Image) Exits(r io.ReaderAt, addr uint64) (exits []Exit, parts [][2]uint64, err error) {
	first, ok := im.functionIndex(addr)
	if !ok {
		return nil, nil, fmt.Errorf("%w at %#x", ErrUnknown, addr)
	}
	m, err := openModule(r)
	if err != nil {
		return nil, nil, err
	}

	members := im.withColdParts(nil, im.owner(first))
	for i := 0; i < len(members); i++ {
		s := im.span(members[i])
		found, runsOn, err := im.transfers(s, m.read(s))
		if err != nil {
			return nil, nil, err
		}
		exits = append(exits, found...)
		parts = append(parts, [2]uint64{s.start, s.end})
		if next := members[i] + 1; runsOn && im.continuesInto(s, next) {
			members = im.withColdParts(members, next)
		}
	}

	exits = slices.DeleteFunc(exits, func(e Exit) bool {
		to, ok := im.functionIndex(e.Target)
		return (e.Kind == TailJump || e.Kind == TailCondJump) && ok && slices.Contains(members, to)
	})
	slices.SortFunc(exits, func(a, b Exit) int { return int(int64(a.Addr - b.Addr)) })
	return exits, parts, nil
}

// transfers returns the instructions that leave s, whose bytes are code, and
// whether control can run off its end.
func (im *Image) transfers(s span, code []byte) (exits []Exit, runsOn bool, err error) {
	if !im.Known(s.start) || code == nil {
		return nil, false, fmt.Errorf("%w at %#x", ErrUnknown, s.start)
	}
	for in := range instructions(s.start, code) {
		if !in.valid() || !im.Boundary(in.addr) {
			return nil, false, fmt.Errorf("%w at %#x: the file has changed", ErrUnknown, in.addr)
		}
		switch in.Kind {
		case decode.Return:
			exits = append(exits, Exit{Addr: in.addr, Kind: Ret})
		case decode.Jump, decode.CondJump, decode.Loop:
			kind := TailCondJump
			if in.Kind == decode.Jump {
				kind = TailJump
			}
			// A jump to the very end stands for a path that cannot be taken,
			// unless something starts there.
			_, atFunction := im.functionIndex(in.target())
			if !s.holds(in.target()) && (in.target() != s.end || atFunction) {
				exits = append(exits, Exit{in.addr, kind, in.target()})
			}
		case decode.IndirectJump:
			if _, inner := slices.BinarySearch(im.innerJumps, uint32(in.addr-im.base)); !inner {
				exits = append(exits, Exit{Addr: in.addr, Kind: MaybeTail})
			}
		}
		if !in.isPadding() {
			// A call or system call that ends a function does not return.
			runsOn = in.Kind == decode.Plain || in.Kind == decode.CondJump
		}
	}
	return exits, runsOn, nil
}

// continuesInto reports whether only padding lies between s and a function.
func (im *Image) continuesInto(s span, function int) bool {
	return function < len(im.functions) && im.Known(im.span(function).start-1) && im.Known(s.end)
}
