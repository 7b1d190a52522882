package dump

import (
	"slices"

	"github.com/tpserver/tpserver/frames"
	"github.com/tpserver/tpserver/internal/dump/debuginfo"
	"github.com/tpserver/tpserver/internal/tracefile"
)

// image is a program where it was in memory.
type image struct {
	*debuginfo.Program
	bias uint64
}

// symbols looks addresses of one trace up.
type symbols struct {
	*programs
	// unverified has the named programs that the trace has no build ID for.
	unverified []image
}

// at lists the images at an address. There are several if one library took the place of another.
// The Program of one that cannot be found is nil.
func (s *symbols) at(h *tracefile.Header, addr uint64) (images []image) {
	if len(s.named) == 0 {
		return nil
	}
	for _, i := range s.unverified {
		if i.Holds(addr-i.bias, 0) {
			return []image{i}
		}
	}
	for _, m := range h.Modules {
		if addr < m.Start || addr >= m.End {
			continue
		}
		i := image{s.of(m), m.Bias}
		if i.Program == nil {
			s.warnMissing(m)
		}
		if !slices.Contains(images, i) {
			images = append(images, i)
		}
	}
	return images
}

func (s *symbols) scope(h *tracefile.Header, pc uint64, spot debuginfo.Spot) *debuginfo.Scope {
	images := s.at(h, pc)
	if len(images) > 1 {
		images = slices.DeleteFunc(images, func(i image) bool { return i.Program == nil || !i.Confirms(spot, pc-i.bias) })
	}
	if len(images) != 1 || images[0].Program == nil {
		return debuginfo.NoScope()
	}
	return images[0].Scope(pc-images[0].bias, images[0].bias, spot)
}

// globals visits the global variables in a block of memory.
func (s *symbols) globals(h *tracefile.Header, f *debuginfo.Snapshot, m frames.Memory, visit func(string, debuginfo.Value)) {
	if images := s.at(h, m.Addr); len(images) == 1 && images[0].Program != nil {
		images[0].Globals(f, m.Addr, uint64(len(m.Data)), images[0].bias, visit)
	}
}
