package process

// A store is memory, or a batch of changes to it.
type store interface {
	read(addr uint64, buf []byte) int
	write(addr uint64, data []byte) error
}

// A batch spares the many small reads and writes of the program's code a system call each.
// No thread may run the program's code until it has been flushed.
type batch struct {
	memory memory
	pages  map[uint64]*cachedPage
	// written has the pages that have been written.
	written []*cachedPage
}

type cachedPage struct {
	addr uint64
	// data is empty if the page cannot be read.
	data []byte
	// writable says that a write has succeeded. Those since then lie between from and to.
	writable bool
	from, to int
}

// page returns the page of addr, and the offset in it.
func (b *batch) page(addr uint64) (*cachedPage, int) {
	start := addr &^ (pageSize - 1)
	p := b.pages[start]
	if p == nil {
		p = &cachedPage{addr: start, data: make([]byte, pageSize), from: pageSize}
		if p.data = p.data[:b.memory.read(start, p.data)]; len(p.data) == pageSize {
			b.pages[start] = p
		}
	}
	return p, int(addr - start)
}

func (b *batch) read(addr uint64, buf []byte) (n int) {
	for n < len(buf) {
		p, at := b.page(addr + uint64(n))
		if at >= len(p.data) {
			break
		}
		n += copy(buf[n:], p.data[at:])
	}
	return n
}

// write makes the first write to each page at once, so that it can report a failure.
func (b *batch) write(addr uint64, data []byte) error {
	for len(data) > 0 {
		part := data[:min(len(data), pageSize-int(addr%pageSize))]
		if p := b.pages[addr-addr%pageSize]; p == nil || !p.writable {
			if err := b.memory.write(addr, part); err != nil {
				return err
			}
		}
		p, at := b.page(addr)
		if !p.writable {
			p.writable, b.written = true, append(b.written, p)
		} else {
			p.from, p.to = min(p.from, at), max(p.to, at+len(part))
		}
		copy(p.data[min(at, len(p.data)):], part)
		addr, data = addr+uint64(len(part)), data[len(part):]
	}
	return nil
}

// batched runs f, which changes code through s.code.
func (s *space) batched(f func()) {
	b := &batch{memory: s.memory, pages: map[uint64]*cachedPage{}}
	s.batch = b
	defer func() {
		s.batch = nil
		for _, p := range b.written {
			if p.from < p.to {
				_ = b.memory.write(p.addr+uint64(p.from), p.data[p.from:p.to]) // it fails only if the program has gone
			}
		}
	}()
	f()
}

func (s *space) code() store {
	if s.batch != nil {
		return s.batch
	}
	return s.memory
}
