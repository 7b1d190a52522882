package flow

// Pointer encodings of exception tables (Linux Standard Base, "DWARF Exception
// Header Encoding").
const (
	encAbsolute = 0x00
	encULEB     = 0x01
	encU16      = 0x02
	encU32      = 0x03
	encU64      = 0x04
	encSLEB     = 0x09
	encS16      = 0x0a
	encS32      = 0x0b
	encS64      = 0x0c
	encFormat   = 0x0f
	encPCRel    = 0x10
	encBase     = 0x70
	encOmit     = 0xff
)

// A cursor reads exception tables. After an error it is empty and yields zeros.
type cursor struct {
	addr   uint64 // of data[0]
	data   []byte
	failed bool
}

func (c *cursor) fail() { c.data, c.failed = nil, true }

// take splits off the next n bytes.
func (c *cursor) take(n uint64) cursor {
	if n > uint64(len(c.data)) {
		c.fail()
		return *c
	}
	part := cursor{addr: c.addr, data: c.data[:n]}
	c.addr, c.data = c.addr+n, c.data[n:]
	return part
}

func (c *cursor) unsigned(size uint64) (value uint64) {
	for i, b := range c.take(size).data {
		value |= uint64(b) << (8 * i)
	}
	return value
}

func (c *cursor) byte() byte { return byte(c.unsigned(1)) }

func (c *cursor) leb128(signed bool) (value uint64) {
	for shift := 0; ; shift += 7 {
		b := c.byte()
		value |= uint64(b&0x7f) << shift
		if b&0x80 == 0 {
			if signed && b&0x40 != 0 {
				value |= ^uint64(0) << (shift + 7)
			}
			return value
		}
	}
}

// pointer reads an encoded pointer. Zero means none, whatever the encoding.
func (c *cursor) pointer(encoding byte) (value uint64) {
	at := c.addr
	switch encoding & encFormat {
	case encAbsolute, encU64, encS64:
		value = c.unsigned(8)
	case encULEB, encSLEB:
		value = c.leb128(encoding&encFormat == encSLEB)
	case encU16:
		value = c.unsigned(2)
	case encU32:
		value = c.unsigned(4)
	case encS16:
		value = uint64(int16(c.unsigned(2)))
	case encS32:
		value = uint64(int32(c.unsigned(4)))
	default:
		c.fail()
	}
	if encoding&encBase == encPCRel && value != 0 {
		value += at
	}
	return value
}
