package store

import (
	"encoding/binary"
	"errors"
)

// appendWrite adds a write in the form that exports and the change log share:
// the key and the value, each after its length. No stored value is empty.
func appendWrite(data []byte, key string, value []byte) []byte {
	data = append(binary.AppendUvarint(data, uint64(len(key))), key...)
	return append(binary.AppendUvarint(data, uint64(len(value))), value...)
}

// parseWrites undoes appendWrite. The values are slices of data.
func parseWrites(data []byte) ([]write, error) {
	var writes []write
	for len(data) > 0 {
		var fields [2][]byte
		for i := range fields {
			size, n := binary.Uvarint(data)
			if n <= 0 || size > uint64(len(data)-n) {
				return nil, errors.New("a record is cut short")
			}
			if data = data[n:]; size > 0 {
				fields[i], data = data[:size], data[size:]
			}
		}
		writes = append(writes, write{string(fields[0]), fields[1]})
	}
	return writes, nil
}
