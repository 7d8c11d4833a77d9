<!-- Keeps what a response to this request must repeat. -->
<ereg search_in="hdr" header="Via: " regexp=".+" check_it="true" assign_to="via"/>
<ereg search_in="hdr" header="From: " regexp=".+;tag=.+" check_it="true" assign_to="from"/>
<ereg search_in="hdr" header="To: " regexp=".+" check_it="true" assign_to="to"/>
<ereg search_in="hdr" header="Call-ID: " regexp=".+" check_it="true" assign_to="id"/>
<ereg search_in="hdr" header="CSeq: " regexp=".+" check_it="true" assign_to="cseq"/>
