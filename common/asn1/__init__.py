"""The types of ANSI/NISO Z39.50, declared once for pyasn1, and the BER codec derived from them."""
