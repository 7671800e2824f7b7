package s3

import (
	"crypto/sha1"
	"crypto/sha256"
	"encoding/base64"
	"encoding/binary"
	"encoding/xml"
	"hash"
	"hash/crc32"
	"hash/crc64"
	"net/http"
	"strconv"
	"strings"
	"sync"
)

const (
	checksumPrefix         = "X-Amz-Checksum-"
	checksumAlgorithmField = checksumPrefix + "Algorithm"
	checksumTypeField      = checksumPrefix + "Type"

	// The checksum of a multipart object is that of its bytes, or of its parts' checksums.
	fullObject = "FULL_OBJECT"
	composite  = "COMPOSITE"

	nvmePolynomial = 0x9a6c9329ac4bc9b5
)

// An algorithm is one for x-amz-checksum-*, named as S3 names it. It is empty for none.
type algorithm string

func algorithmNamed(text string) (algorithm, error) {
	a := algorithm(strings.ToUpper(text))
	if a != "" && a.hash() == nil {
		return "", notImplemented.errorf("the checksum %.80q is not implemented; use CRC32, CRC32C, CRC64NVME, SHA1 or SHA256", text)
	}
	return a, nil
}

var nvmeTable = sync.OnceValue(func() *crc64.Table { return crc64.MakeTable(nvmePolynomial) })

func (a algorithm) hash() hash.Hash {
	switch a {
	case "CRC32", "CRC32C":
		return crc32.New(crc32.MakeTable(uint32(a.polynomial())))
	case "CRC64NVME":
		return crc64.New(nvmeTable())
	case "SHA1":
		return sha1.New()
	case "SHA256":
		return sha256.New()
	}
	return nil
}

// polynomial is in reversed notation, and 0 for what is no CRC.
func (a algorithm) polynomial() uint64 {
	switch a {
	case "CRC32":
		return crc32.IEEE
	case "CRC32C":
		return crc32.Castagnoli
	case "CRC64NVME":
		return nvmePolynomial
	}
	return 0
}

// checksumType checks the type that an upload asks for, or picks S3's default.
func (a algorithm) checksumType(asked string) (string, error) {
	switch {
	case a == "" && asked == "":
		return "", nil
	case a == "CRC64NVME" && asked == "", a.polynomial() != 0 && asked == fullObject:
		return fullObject, nil
	case a != "" && (asked == "" || asked == composite):
		return composite, nil
	}
	return "", invalidRequest.errorf("x-amz-checksum-type %.80q does not go with the algorithm %q; use COMPOSITE, or FULL_OBJECT with a CRC", asked, a)
}

// A checksum is "ALGORITHM:base64", with "-N" after a composite of N parts. It is empty for none.
type checksum string

func (a algorithm) checksum(sum []byte) checksum {
	return checksum(string(a) + ":" + base64.StdEncoding.EncodeToString(sum))
}

func (a algorithm) parse(value string) (checksum, error) {
	encoded, _, _ := strings.Cut(value, "-")
	if sum, err := base64.StdEncoding.DecodeString(encoded); err != nil || len(sum) != a.hash().Size() {
		return "", invalidRequest.errorf("%.80q is no %s; write its %d bytes in base64", value, a, a.hash().Size())
	}
	return checksum(string(a) + ":" + value), nil
}

func (c checksum) algorithm() algorithm {
	a, _, _ := strings.Cut(string(c), ":")
	return algorithm(a)
}

func (c checksum) value() string {
	_, value, _ := strings.Cut(string(c), ":")
	return value
}

func (c checksum) kind() string {
	if c == "" {
		return ""
	} else if strings.Contains(string(c), "-") {
		return composite
	}
	return fullObject
}

func (c checksum) writeTo(header http.Header) {
	if c != "" {
		header.Set(checksumPrefix+string(c.algorithm()), c.value())
	}
}

// MarshalXML names the element for the algorithm, as in ChecksumCRC32.
func (c checksum) MarshalXML(e *xml.Encoder, start xml.StartElement) error {
	if c == "" {
		return nil
	}
	start.Name.Local += string(c.algorithm())
	return e.EncodeElement(c.value(), start)
}

// joinChecksums works out an object's checksum from those of its parts, if all have one by a.
func joinChecksums(parts []part, a algorithm, kind string) checksum {
	if kind == "" {
		return ""
	}
	ofSums := a.hash()
	size := ofSums.Size()
	var whole uint64
	for _, p := range parts {
		sum, err := base64.StdEncoding.DecodeString(p.checksum.value())
		if err != nil || p.checksum.algorithm() != a || len(sum) != size {
			return ""
		}
		ofSums.Write(sum)
		if kind == fullObject {
			padded := append(make([]byte, 8-size), sum...)
			whole = crcField{a.polynomial(), 8 * size}.shift(whole, p.size) ^ binary.BigEndian.Uint64(padded)
		}
	}
	if kind == fullObject {
		return a.checksum(binary.BigEndian.AppendUint64(nil, whole)[8-size:])
	}
	return a.checksum(ofSums.Sum(nil)) + checksum("-"+strconv.Itoa(len(parts)))
}

// A crcField is the polynomials over GF(2), modulo that of a CRC. The top bit is x⁰.
type crcField struct {
	polynomial uint64
	bits       int
}

func (f crcField) multiply(a, b uint64) (product uint64) {
	for bit := uint64(1) << (f.bits - 1); bit != 0; bit >>= 1 {
		if a&bit != 0 {
			product ^= b
		}
		b = b>>1 ^ (b&1)*f.polynomial
	}
	return product
}

// shift multiplies by x^(8n). The CRC of A then B is that of A, shifted by B's length, plus that of B.
func (f crcField) shift(crc uint64, n int64) uint64 {
	for power := uint64(1) << (f.bits - 1 - 8); n > 0; n >>= 1 {
		if n&1 != 0 {
			crc = f.multiply(crc, power)
		}
		power = f.multiply(power, power)
	}
	return crc
}
