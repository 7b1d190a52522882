package agentexpr

import (
	"fmt"

	"github.com/tpserver/tpserver/frames"
	"github.com/tpserver/tpserver/internal/amd64"
	"github.com/tpserver/tpserver/internal/ir"
)

// maxFrame bounds the size of a frame, and so the time that a hit takes.
const maxFrame = 16 << 20

var errTooLarge = fmt.Errorf("one hit would collect more than %d MiB; collect less", maxFrame>>20)

// layOut places the registers and items in a frame. Items that code copies in one piece stay
// together, and an address that is known now takes no room.
func layOut(registers amd64.Groups, items []frames.Item, code []ir.Inst) frames.Shape {
	s := frames.Shape{Size: frames.FrameHeader, Registers: registers, Items: items}
	take := func(size, align int) int {
		at := (s.Size + align - 1) &^ (align - 1)
		s.Size = at + size
		return at
	}
	if registers&amd64.General != 0 {
		s.GeneralAt = take(frames.GeneralSize, 8)
	}
	if registers&amd64.Bases != 0 {
		s.BasesAt = take(16, 8)
	}
	if registers&amd64.Legacy != 0 {
		_, size := amd64.Host().XSaveRequest(registers)
		s.XSaveAt = take(frames.XSaveAlign+size, 8)
	}

	for _, in := range code {
		if in.Op < ir.PutValue {
			continue
		}
		first := &items[in.Item]
		if first.DataAt != 0 {
			continue
		}
		base := in.A
		if in.Op == ir.PutValue {
			base = in.B
		}
		addrAt, addr := 0, in.Offset
		if base.Kind == ir.Constant && in.Op != ir.PutStack {
			addr += base.N
		} else {
			addrAt = take(8, 8)
		}
		take(0, min(8, first.Size&-first.Size))
		for _, n := range append([]int{in.Item}, in.Also...) {
			item := &items[n]
			item.Addr, item.AddrAt, item.DataAt = addr, addrAt, take(item.Size, 1)
			addr += uint64(item.Size)
		}
	}
	for i := range items {
		if items[i].DataAt == 0 { // no code fills it
			items[i].DataAt = take(items[i].Size, 1)
		}
	}

	s.ClearAt = take(0, 8)
	for i := range items {
		if items[i].Kind == frames.SpanItem {
			items[i].PresentAt = take(4, 4)
		} else {
			items[i].PresentAt = take(1, 1)
		}
	}
	take(0, 8)
	return s
}
