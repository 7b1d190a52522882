package rsp

import "github.com/tpserver/tpserver/rsp/internal/packet"

// listing names a list that GDB reads with one packet for its first page and another for the rest.
type listing uint8

const (
	threadList listing = iota
	locationList
	variableList
	markerList
)

// firstPage makes the handler that starts a listing.
func firstPage(l listing, pages func(*session) ([]string, error)) handler {
	return func(s *session, in *packet.Scanner) (err error) {
		if s.pages[l], err = pages(s); err != nil {
			return err
		}
		return nextPage(l)(s, in)
	}
}

func nextPage(l listing) handler {
	return func(s *session, _ *packet.Scanner) error {
		if rest := s.pages[l]; len(rest) > 0 {
			s.reply.Text(rest[0])
			s.pages[l] = rest[1:]
		} else {
			s.reply.Text("l")
		}
		return nil
	}
}

// paginate spells items as replies of the form "mITEM,ITEM".
func paginate(items []string) (pages []string) {
	const pageSize = 4096
	var page []byte
	for i, item := range items {
		if page = append(append(page, ','), item...); len(page) > pageSize || i == len(items)-1 {
			pages, page = append(pages, "m"+string(page[1:])), page[:0]
		}
	}
	return pages
}
