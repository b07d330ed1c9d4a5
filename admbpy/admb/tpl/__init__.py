"""An interpreter of ADMB templates: their declarations and the part of C++ that models use."""
